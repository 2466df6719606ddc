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

// recorded gives the records of the recorded CloudTrail files, without blanks, as AWS writes them.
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
// to a gzip file, and tells how many they are.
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
	ours, err := b.scan(5, records, "trail")
	if err != nil {
		return err
	}
	peer, err := b.measure(5, "sh", "-c", "gzip -dc trail/* >/dev/null")
	if err != nil {
		return err
	}
	fmt.Printf("200 MB in gzip files: gzip -dc %.2f s; scan %.2f s, %.2f of that, in %.0f MB\n", peer.seconds, ours.seconds, ours.seconds/peer.seconds, ours.megabytes)

	if records, err = b.trail("one", 1e9, 1e9); err != nil {
		return err
	}
	if ours, err = b.scan(1, records, "one"); err != nil {
		return err
	}
	fmt.Printf("1 GB in one gzip file: scan %.2f s, in %.0f MB\n", ours.seconds, ours.megabytes)
	return nil
}
