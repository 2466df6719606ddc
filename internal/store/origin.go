package store

// OriginKey is the key of a record that is written when a store is created. The first
// release wrote none, so a store without it was made by that release, and keeps its defaults.
const OriginKey = "store/origin"

// Origin returns that record.
func Origin() Record { return Record{Key: OriginKey, Value: []byte(`{"cases":true}`)} }
