package webhook_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/respond/webhook"
)

var one = notice.Notice{ID: "n1", Items: []notice.Item{notice.IncidentItem(&incident.Incident{ID: "inc-1"}, "", "")}}

type post struct {
	header http.Header
	body   []byte
}

func receiver(t *testing.T, status int) (url string, posts chan post) {
	posts = make(chan post, 10)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		posts <- post{r.Header, body}
		w.Header().Set("Location", r.URL.Path)
		http.Error(w, r.URL.Path, status)
	}))
	t.Cleanup(server.Close)
	return server.URL + "/hidden", posts
}

func TestTheSignature(t *testing.T) {
	for secret, key := range map[string]string{"plain text": "plain text", "whsec_a2V5": "key", "whsec_?": "whsec_?"} {
		url, posts := receiver(t, http.StatusOK)
		if err := webhook.New(url, secret).Notify(t.Context(), one); err != nil {
			t.Fatal(err)
		}
		p, mac := <-posts, hmac.New(sha256.New, []byte(key))
		mac.Write([]byte(p.header.Get("Webhook-Id") + "." + p.header.Get("Webhook-Timestamp") + "." + string(p.body)))
		if p.header.Get("Webhook-Signature") != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) ||
			!strings.HasPrefix(string(p.body), `{"type":"notice","id":"n1","items":[{"incident":{"incident_id":"inc-1"`) {
			t.Errorf("%s: got %v %s", secret, p.header, p.body)
		}
	}
}

func TestAnswers(t *testing.T) {
	for status, final := range map[int]bool{302: true, 307: true, 404: true, 410: true, 408: false, 429: false, 503: false} {
		url, posts := receiver(t, status)
		err := webhook.New(url, "s").Notify(t.Context(), one)
		if _, got := errors.AsType[*respond.PermanentError](err); err == nil || got != final || len(posts) != 1 || strings.Contains(err.Error(), "hidden") {
			t.Errorf("%d: error = %v after %d requests", status, err, len(posts))
		}
	}
}

func TestErrorsDoNotShowTheURL(t *testing.T) {
	untrusted := httptest.NewUnstartedServer(nil)
	untrusted.Config.ErrorLog = log.New(io.Discard, "", 0)
	untrusted.StartTLS()
	defer untrusted.Close()
	plain, posts := receiver(t, http.StatusOK)
	closed := httptest.NewServer(nil)
	closed.Close()
	for url, want := range map[string]string{
		closed.URL + "/hidden": "refused", untrusted.URL + "/hidden": "certificate",
		strings.Replace(plain, "http:", "https:", 1): "scheme", "http://127.0.0.1/hidden\n": "not a URL",
	} {
		slack := webhook.NewSlack(url)
		for _, err := range []error{slack.Notify(t.Context(), one), slack.Check(t.Context())[0].Err} {
			if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hidden") || strings.Contains(err.Error(), "127.0.0.1") {
				t.Errorf("%s: error = %v", url, err)
			}
		}
	}
	if err := webhook.NewSlack(plain).Check(t.Context())[0].Err; err != nil || len(posts) > 0 {
		t.Errorf("the check gave %v and made %d requests", err, len(posts))
	}
}

func TestSlackGetsTextWithinItsLimits(t *testing.T) {
	odd := "<!channel> <https://example.com|x> *b*\n" + strings.Repeat("&", 1000)
	item := notice.IncidentItem(&incident.Incident{
		Resource: odd, Summary: odd, Account: odd, URL: "https://example.com/i", Meta: incident.Meta{City: odd, IP: odd, Device: incident.Device{UA: odd}},
		Actions: []incident.Action{{Detail: odd}, {Detail: odd}, {Detail: odd}},
	}, "", odd)
	many := notice.Notice{}
	for range 200 {
		many.Items = append(many.Items, item)
	}
	url, posts := receiver(t, http.StatusOK)
	var got struct {
		Text   string
		Mrkdwn *bool
		Blocks []struct{ Text struct{ Type, Text string } }
	}
	if err := webhook.NewSlack(url).Notify(t.Context(), many); err != nil {
		t.Fatal(err)
	}
	if err := json.Unmarshal((<-posts).body, &got); err != nil {
		t.Fatal(err)
	}
	if *got.Mrkdwn || !strings.Contains(got.Text, `&lt;!channel&gt;`) || strings.ContainsAny(got.Text, "<\n") || len(got.Blocks) != 21 {
		t.Errorf("%d blocks under %q", len(got.Blocks), got.Text)
	}
	for _, block := range got.Blocks {
		text := block.Text.Text
		if text != "<https://example.com/i|Open the incident>" && (block.Text.Type != "plain_text" || strings.Contains(text, "<") || utf8.RuneCountInString(text) > 3000) {
			t.Errorf("block = %+v", block)
		}
	}
}
