package main

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// recorded returns the records of the recorded CloudTrail files, without white space, as AWS writes them.
func (b *bench) recorded() (records [][]byte, err error) {
	err = filepath.WalkDir(filepath.Join(b.data, "cloudtrail/invictus"), func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !strings.HasSuffix(path, ".json") {
			return err
		}
		text, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		var file struct{ Records []json.RawMessage }
		err = json.Unmarshal(text, &file)
		for _, record := range file.Records {
			compact, _ := json.Marshal(record) // it has just been parsed
			records = append(records, compact)
		}
		return err
	})
	return records, err
}

// trail writes about size bytes of records with fresh ids into a folder, perFile
// to a gzip file, and returns their number.
func (b *bench) trail(folder string, size, perFile int) (n int, err error) {
	records, err := b.recorded()
	for written := 0; err == nil && written < size; {
		err = b.write(fmt.Sprintf("%s/%09d.json.gz", folder, n), func(file io.Writer) {
			w := gzip.NewWriter(file)
			defer w.Close()
			for before, end := `{"Records":[`, n+perFile; n < end && written < size; before, n = ",", n+1 {
				fresh := fmt.Appendf(nil, `ventID":"%d-`, n/len(records)) // also sharedEventID
				length, _ := fmt.Fprintf(w, "%s%s", before, bytes.ReplaceAll(records[n%len(records)], []byte(`ventID":"`), fresh))
				written += length
			}
			fmt.Fprint(w, "]}")
		})
	}
	return n, err
}

func (b *bench) cloudTrail() error {
	records, err := b.trail("trail", 200e6, 1000)
	if err != nil {
		return err
	}
	best, err := takeTurns(b.turns(5),
		func() (result, error) { return b.scan(records, "trail") },
		func() (result, error) { return b.measure("sh", "-c", "gzip -dc trail/* >/dev/null") },
	)
	if err != nil {
		return err
	}
	scan, peer := best[0], best[1]
	fmt.Printf("scan, 200 MB in gzip files: %v\ngzip -dc: %.2f s\nscan takes %s as long\n", scan, peer.seconds, scan.over(peer))

	if records, err = b.trail("one", 1e9, 1e9); err != nil {
		return err
	}
	if scan, err = b.scan(records, "one"); err != nil {
		return err
	}
	fmt.Printf("scan, 1 GB in one gzip file: %v\n", scan)
	return nil
}
