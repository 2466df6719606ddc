package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"regexp"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

type server struct {
	url string
	pid int
}

// serving calls use with a server on a new SQLite database.
func (b *bench) serving(use func(*server) error) error {
	dir, err := os.MkdirTemp(b.dir, "")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	cmd := b.command(b.program, "serve", "--listen", "127.0.0.1:0")
	cmd.Dir, cmd.Env = dir, append(cmd.Env, "KNOCKWATCH_API_TOKEN="+binary.Token)
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	err = errors.New("the server did not start")
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if url := regexp.MustCompile(`http://[\d.]+:\d+`).FindString(lines.Text()); url != "" {
			err = use(&server{url, cmd.Process.Pid})
			break
		}
	}
	return errors.Join(err, cmd.Process.Signal(os.Interrupt), cmd.Wait())
}

// postAll posts n events, a thousand to a request.
func (s *server) postAll(n int, write func(w io.Writer, from, n int)) error {
	for from := 0; from < n; from += 1000 {
		var body bytes.Buffer
		write(&body, from, 1000)
		request, err := http.NewRequest(http.MethodPost, s.url+"/v1/events", &body)
		if err != nil {
			return err
		}
		request.Header.Set("Authorization", "Bearer "+binary.Token)
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return err
		}
		answer, err := io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil || !bytes.Contains(answer, []byte(`"logins":1000,`)) {
			return errors.Join(err, fmt.Errorf("the server answered %s %s", response.Status, answer))
		}
	}
	return nil
}

func (b *bench) memory() error {
	return b.serving(func(s *server) error {
		time.Sleep(5 * time.Second)
		idle := anonymousMemory(s.pid)
		peak := watchMemory(s.pid)
		start := time.Now().UTC().Add(-28 * time.Hour)
		err := s.postAll(1e6, func(w io.Writer, from, n int) { logins(w, start, from, n, allDifferent) })
		fmt.Printf("serve: %.0f MB idle; at most %.0f MB through a million different addresses and names\n", idle, peak())
		return err
	})
}
