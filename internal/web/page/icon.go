package page

import (
	"fmt"
	"html/template"
)

const (
	ring   = "M12 3a9 9 0 1 0 0 18a9 9 0 0 0 0-18z"
	shield = "M12 3l7.5 2.7v5.8c0 4.3-3 7.7-7.5 9.5c-4.5-1.8-7.5-5.2-7.5-9.5V5.7z"
)

// icons are stroked paths on a grid of 24 by 24.
var icons = map[string]string{
	"alert":    "M12 4l9 16H3zM12 10v4.5M12 17.3v.2",
	"ban":      ring + "M5.7 5.7l12.6 12.6",
	"check":    ring + "M8 12.3l2.8 2.8l5.2-5.6",
	"chevron":  "M9.5 6.5L15 12l-5.5 5.5",
	"clock":    ring + "M12 7.5V12l3 2",
	"device":   "M4 5.5h16v10H4zM2 19h20",
	"download": "M12 4v11M7.5 11l4.5 4.5l4.5-4.5M5 20h14",
	"grid":     "M4 4h7v9H4zM15 4h5v5h-5zM15 13h5v7h-5zM4 17h7v3H4z",
	"key":      "M8 11a4.5 4.5 0 1 0 0 9a4.5 4.5 0 0 0 0-9zM11.3 12.3L20 3.6M16.5 7.2l3 3",
	"list":     "M9 6h11M9 12h11M9 18h11M4.3 6h.2M4.3 12h.2M4.3 18h.2",
	"lock":     "M5.5 11h13v9.5h-13zM8.5 11V7.5a3.5 3.5 0 0 1 7 0V11",
	"mail":     "M3.5 5.5h17v13h-17zM4 6.5l8 6.5l8-6.5",
	"pulse":    "M2.5 12h4l3-7.5l5 15l3-7.5h4",
	"search":   "M10.5 4a6.5 6.5 0 1 0 0 13a6.5 6.5 0 0 0 0-13zM15.5 15.5L20 20",
	"server":   "M4 4.5h16v6H4zM4 13.5h16v6H4zM7.5 7.5h.2M7.5 16.5h.2",
	"shield":   shield + "M8.8 11.8l2.3 2.3l4.2-4.5",
	"user":     "M12 4a4 4 0 1 0 0 8a4 4 0 0 0 0-8zM4.5 20.5c.8-3.5 3.7-5 7.5-5s6.7 1.5 7.5 5",
}

func icon(name string) (template.HTML, error) {
	path, ok := icons[name]
	if !ok {
		return "", fmt.Errorf("no icon %q", name)
	}
	return template.HTML(`<svg class="icon" viewBox="0 0 24 24" aria-hidden="true"><path d="` + path + `"/></svg>`), nil
}
