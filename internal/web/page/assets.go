package page

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io/fs"
	"net/http"
	"path"
	"time"
)

// types are listed here because package mime uses the machine's own tables, and
// Windows can map .js to text/plain.
var types = map[string]string{
	".css": "text/css; charset=utf-8",
	".js":  "text/javascript; charset=utf-8",
	".svg": "image/svg+xml",
}

type asset struct {
	content []byte
	version string
}

type assets struct {
	prefix string
	files  map[string]asset
}

func readAssets(prefix string, sources ...fs.FS) (*assets, error) {
	a := &assets{prefix: prefix, files: map[string]asset{}}
	for _, source := range sources {
		names, err := fs.Glob(source, "assets/*")
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			content, err := fs.ReadFile(source, name)
			if err != nil {
				return nil, err
			}
			sum := sha256.Sum256(content)
			a.files[path.Base(name)] = asset{content, hex.EncodeToString(sum[:6])}
		}
	}
	return a, nil
}

// url changes whenever the asset does, so that browsers can cache it forever.
func (a *assets) url(name string) (string, error) {
	file, ok := a.files[name]
	if !ok {
		return "", fmt.Errorf("no asset %q", name)
	}
	return a.prefix + name + "?v=" + file.version, nil
}

func (a *assets) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("name")
	file, ok := a.files[name]
	if !ok {
		http.NotFound(w, r)
		return
	}
	// During an upgrade, a page of one version can ask a server of another.
	if r.URL.Query().Get("v") == file.version {
		w.Header().Set("Cache-Control", "public, max-age=31536000, immutable")
	}
	Secure(w)
	if kind, ok := types[path.Ext(name)]; ok {
		w.Header().Set("Content-Type", kind)
	}
	http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(file.content))
}
