package cluster_test

import (
	"bytes"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

// testRestore calls backUp under load, and serves the store that it returns.
func testRestore(t *testing.T, s *binary.Server, backUp func() (store string)) {
	l := startLoad(t, s)
	grows(t, "events are acknowledged", &l.acknowledged)
	before := int(l.acknowledged.Load())
	store := backUp()
	grows(t, "events are still acknowledged", &l.acknowledged)
	after := l.stop()

	restored := binary.Serve(t, nil, "--store", store)
	if n := stored(t, restored); n < before || n >= after || l.refused.Load() > 0 {
		t.Errorf("the backup has %d events, of %d before it and %d in all; %d were refused", n, before, after, l.refused.Load())
	}
	if blocks := restored.Do(http.MethodGet, "/v1/blocklist", ""); blocks != "203.0.113.9/32\n" {
		t.Errorf("blocked: %q", blocks)
	}
}

func TestRestoreSQLite(t *testing.T) {
	s := binary.Serve(t, nil)
	testRestore(t, s, func() string {
		path := filepath.Join(t.TempDir(), "it's a copy.db")
		if r := s.Run("backup", path); r.Status != 0 || !strings.Contains(r.Stdout+r.Stderr, path+".key") {
			t.Fatalf("backup: %+v", r)
		}
		if info, err := os.Stat(path); err != nil || (runtime.GOOS != "windows" && info.Mode().Perm() != 0o600) {
			t.Errorf("the copy is %v, %v", info, err)
		}
		if r := s.Run("backup", path); r.Status != 1 || !strings.Contains(r.Stderr, "exists") {
			t.Errorf("backup over a file: %+v", r)
		}
		return path
	})
}

func TestRestorePostgreSQL(t *testing.T) {
	database := postgres.Start(t)
	url, empty := database.Database(t), database.Database(t)
	s := binary.Serve(t, nil, "--store", url)
	testRestore(t, s, func() string {
		if r := s.Run("backup", "copy.db", "--store", url); r.Status != 2 || !strings.Contains(r.Stderr, "pg_dump") {
			t.Errorf("backup: %+v", r)
		}
		dump, err := database.Command("pg_dump", "--format=custom", url).Output()
		if err != nil {
			t.Fatal(err)
		}
		restore := database.Command("pg_restore", "--dbname", empty)
		restore.Stdin = bytes.NewReader(dump)
		if output, err := restore.CombinedOutput(); err != nil {
			t.Fatalf("pg_restore: %v\n%s", err, output)
		}
		return empty
	})
}

func TestWhatIsSaidOfAStore(t *testing.T) {
	dynamo := dynamofake.Start(t)
	env := []string{"AWS_ENDPOINT_URL=" + dynamo.URL}
	for _, c := range []struct {
		command, store string
		status         int
		want           string
	}{
		{"incidents", "postgres://u:SECRET@127.0.0.1:1/d", 1, "open the PostgreSQL database d on 127.0.0.1:1"},
		{"incidents", "postgres://u:SECRET%zz@127.0.0.1:1/d", 2, "percent-encoded"},
		{"incidents", "postgres://127.0.0.1:1/SECRET@127.0.0.1:1/d", 2, "percent-encoded"},
		{"incidents", "postgres://127.0.0.1:1?SECRET@127.0.0.1:1/d", 2, "percent-encoded"},
		{"incidents", "postgres:/u:SECRET@127.0.0.1:1/d", 2, "path of a SQLite file"},
		{"incidents", "u:SECRET@127.0.0.1:1/d", 2, "path of a SQLite file"},
		{"incidents", "host=127.0.0.1 password=SECRET", 2, "path of a SQLite file"},
		{"incidents", "mysql://u:SECRET@127.0.0.1:1/d", 2, "path of a SQLite file"},
		{"incidents", "dynamodb://us-east-1/table", 2, "just a table's name"},
		{"incidents", "dynamodb://" + dynamo.KeyedTable(t, "id"), 1, "not Knockwatch's"},
		{"incidents", "dynamodb://missing", 1, "knockwatch store create"},
		{"store create", "dynamodb://made-by-hand", 0, "ready"},
		{"store create", "dynamodb://made-by-hand", 0, "ready"},
		{"block 203.0.113.9", "dynamodb://made-by-hand", 0, "203.0.113.9"},
	} {
		r := binary.Run(t, t.TempDir(), env, append(strings.Fields(c.command), "--store", c.store)...)
		if said := r.Stdout + r.Stderr; r.Status != c.status || !strings.Contains(said, c.want) || strings.Contains(said, "SECRET") {
			t.Errorf("%s --store %s: %+v; want status %d and %q", c.command, c.store, r, c.status, c.want)
		}
	}
}
