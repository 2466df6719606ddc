package enrich

import (
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"time"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/knockwatch/knockwatch/internal/login"
)

// edition is one of DB-IP's Lite databases.
type edition struct {
	name  string
	holds func(login.Place) bool
}

var editions = []edition{
	{"city", func(p login.Place) bool { return p.Country != "" && p.City != "" }},
	{"asn", func(p login.Place) bool { return p.ASN != 0 }},
}

func (e edition) file() string { return "dbip-" + e.name + "-lite.mmdb" }

// maxDatabase keeps a wrong download from filling the disk. City databases are
// a few hundred megabytes at most.
const maxDatabase = 1 << 30

var errNotPublished = errors.New("the server has no such file")

// Update downloads DB-IP Lite's city and ASN databases for now's month, or for the month
// before if those are not out yet. It returns the paths that it wrote, even with an error. A
// file is replaced only by a complete and verified one. An open [Enricher] keeps using the
// files that it opened.
func Update(ctx context.Context, cfg Config, now time.Time, client *http.Client) ([]string, error) {
	base, err := url.Parse(cfg.UpdateURL)
	if err != nil || base.Host == "" || (base.Scheme != "https" && base.Scheme != "http") {
		return nil, errors.New("geo.update_url: is not an http or https URL; leave it out to download from DB-IP")
	}
	dir, err := cfg.dir()
	if err == nil {
		err = os.MkdirAll(dir, 0o755)
	}
	if err != nil {
		return nil, fmt.Errorf("geo.dir: %w; set it to a folder that can be written", err)
	}

	year, month, _ := now.UTC().Date()
	var written []string
	var errs []error
	for _, e := range editions {
		var err error
		for _, m := range []time.Month{month, month - 1} {
			name := fmt.Sprintf("dbip-%s-lite-%s.mmdb.gz", e.name, time.Date(year, m, 1, 0, 0, 0, 0, time.UTC).Format("2006-01"))
			failure := e.download(ctx, client, base.JoinPath(name), dir)
			if failure == nil {
				written = append(written, filepath.Join(dir, e.file()))
				err = nil
				break
			}
			err = errors.Join(err, fmt.Errorf("download %s from %s: %w", name, base.Host, failure))
			if !errors.Is(failure, errNotPublished) {
				break
			}
		}
		errs = append(errs, err)
	}
	return written, errors.Join(errs...)
}

func (e edition) download(ctx context.Context, client *http.Client, from *url.URL, dir string) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, from.String(), nil)
	if err != nil {
		return err
	}
	// Otherwise net/http unpacks a file that a mirror serves as gzip-encoded.
	request.Header.Set("Accept-Encoding", "identity")
	response, err := client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err // without the URL, which for a mirror may hold a key
	}
	if err != nil {
		return err
	}
	defer response.Body.Close()
	switch status := response.StatusCode; status {
	case http.StatusOK:
	case http.StatusNotFound, http.StatusForbidden: // object stores answer 403 for a missing file
		return fmt.Errorf("%w (HTTP %d)", errNotPublished, status)
	default:
		return fmt.Errorf("the server answered HTTP %d", status)
	}

	temp, err := os.CreateTemp(dir, ".download-*")
	if err != nil {
		return err
	}
	defer os.Remove(temp.Name())
	// The service may run as a different user from the one who updates.
	if err := errors.Join(unpack(temp, response.Body), temp.Chmod(0o644), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	if err := e.verify(temp.Name()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), filepath.Join(dir, e.file()))
}

func unpack(to io.Writer, from io.Reader) error {
	plain, err := gzip.NewReader(from)
	if err != nil {
		return fmt.Errorf("the response is not a gzip file: %w", err)
	}
	n, err := io.Copy(to, io.LimitReader(plain, maxDatabase+1))
	if err != nil {
		return fmt.Errorf("stopped after %d bytes: %w", n, err)
	}
	if n > maxDatabase {
		return errors.New("the file unpacks to over 1 GiB")
	}
	return nil
}

// verify checks that the file opens and has this edition's data. gzip's checksum has already
// shown that it is complete.
func (e edition) verify(path string) error {
	reader, err := maxminddb.Open(path)
	if err != nil {
		return fmt.Errorf("the file is not an mmdb database: %w", err)
	}
	defer reader.Close()
	if findLayout(reader, e.holds) == nil {
		return fmt.Errorf("the file has no %s data", e.name)
	}
	return nil
}
