package config

// Portal holds the settings under "portal".
type Portal struct{}

func defaultPortal() Portal { return Portal{} }

// Validate reports to check the faults that lie between settings.
func (Portal) Validate(checker) {}
