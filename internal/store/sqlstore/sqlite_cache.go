package sqlstore

const (
	// generationSize is half of the cache's memory, and rowOverhead what a row takes beside its key and body.
	generationSize = 6 << 20
	rowOverhead    = 200
)

// rowCache holds the rows that the writer has recently read or written. A nil one is empty.
type rowCache struct {
	young, old map[ref]row
	size       int   // of young
	version    int64 // SQLite's data_version, which changes when another connection commits
}

func (c *rowCache) get(at ref) (r row, found bool) {
	if c == nil {
		return r, false
	}
	if r, found = c.young[at]; !found {
		r, found = c.old[at]
	}
	return r, found
}

// add keeps all of the rows at least until the next call.
func (c *rowCache) add(rows map[ref]row) {
	if c.young == nil || c.size > generationSize {
		*c = rowCache{young: make(map[ref]row, len(c.young)), old: c.young, version: c.version}
	}
	for at, r := range rows {
		before, there := c.young[at]
		if !there {
			c.size += len(at.key) + rowOverhead
		}
		c.young[at], c.size = r, c.size+len(r.body)-len(before.body)
	}
}
