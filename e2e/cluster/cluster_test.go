// Package cluster_test runs several real servers on one store.
package cluster_test

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

func TestMain(m *testing.M) { binary.Main(m) }

func TestThreeOnPostgreSQL(t *testing.T) {
	c := start(t, nil, postgres.Start(t).Database(t))
	c.test(t)
	for _, s := range c.servers {
		if strings.Contains(s.Output(), postgres.Password) {
			t.Errorf("the password was printed:\n%s", s.Output())
		}
	}
}

func TestThreeOnDynamoDB(t *testing.T) {
	dynamo := dynamofake.Start(t)
	start(t, []string{"AWS_ENDPOINT_URL_DYNAMODB=" + dynamo.URL}, "dynamodb://"+dynamo.Table(t)).test(t)
	if n := dynamo.Requests()["Scan"]; n > 0 {
		t.Errorf("%d scans", n)
	}
}

type cluster struct {
	servers []*binary.Server
	store   string
	aws     *awsfake.Server
	smtp    *smtpfake.Server
}

func start(t *testing.T, env []string, store string) *cluster {
	c := &cluster{store: store, aws: awsfake.Start(t), smtp: smtpfake.Start(t)}
	env = slices.Concat(c.aws.Env(), c.smtp.Env(), env,
		[]string{"KNOCKWATCH_RESPOND_IAM_MODE=enforce", "KNOCKWATCH_IDENTITY_CENTER_STORE_ID=" + awsfake.StoreID})
	for range 3 {
		c.servers = append(c.servers, binary.Serve(t, env, "--store", store))
	}
	return c
}

func (c *cluster) test(t *testing.T) {
	c.eachThingOnce(t)
	c.loginAcross(t)
	c.blockAndFeedAcross(t)
	c.oneBudget(t)
}

func signIn(id string, at time.Time, ip, fields string) string {
	return fmt.Sprintf(`{"eventVersion":"1.09","eventID":%q,"eventTime":%q,"eventSource":"signin.amazonaws.com","awsRegion":"us-east-1",`+
		`"sourceIPAddress":%q,"recipientAccountId":%q,%s}`, id, at.UTC().Format(time.RFC3339), ip, awsfake.Account, fields)
}

func (c *cluster) eachThingOnce(t *testing.T) {
	const people = 4
	var events []string
	for i := range people {
		name, id, ip := fmt.Sprint("user", i), fmt.Sprintf("00000000-0000-4000-8000-%012d", i), fmt.Sprint("203.0.113.", i+1)
		c.aws.PutUser(awsfake.User{Name: name, Password: true})
		c.aws.AddPerson(awsfake.Person{ID: id, Name: name, Email: name + "@example.com"})
		for n := range 4 {
			at := time.Now().Add(time.Duration(n-10) * time.Second)
			events = append(events,
				signIn(fmt.Sprint("console", i, n), at, ip, fmt.Sprintf(`"eventName":"ConsoleLogin","responseElements":{"ConsoleLogin":"Failure"},`+
					`"userIdentity":{"type":"IAMUser","accountId":%q,"userName":%q}`, awsfake.Account, name)),
				signIn(fmt.Sprint("center", i, n), at, ip, fmt.Sprintf(`"eventName":"CredentialVerification","serviceEventDetails":{"CredentialVerification":"Failure"},`+
					`"additionalEventData":{"CredentialType":"PASSWORD"},"userIdentity":{"type":"IdentityCenterUser","accountId":%q,"onBehalfOf":{"userId":%q}}`, awsfake.Account, id)))
		}
	}
	var wg sync.WaitGroup
	for _, s := range c.servers {
		wg.Go(func() {
			for _, event := range events {
				if status, answer, err := s.Try(http.MethodPost, "/v1/events", event); err != nil || status/100 != 2 {
					t.Errorf("%d %s %v", status, answer, err)
				}
			}
		})
	}
	wg.Wait()

	var incidents []incident.Incident
	binary.Eventually(t, "every action is over", func() bool {
		incidents = c.servers[0].Incidents("")
		return !slices.ContainsFunc(incidents, func(inc incident.Incident) bool {
			return slices.ContainsFunc(inc.Actions, func(a incident.Action) bool {
				return a.Kind != incident.Unlock && (a.State == incident.Triggered || a.State == incident.Running)
			})
		})
	})
	got := map[string]int{}
	for _, inc := range incidents {
		got[fmt.Sprint(inc.Rule, " of ", inc.Count)]++
	}
	got["attempts"] = len(binary.All[login.Event](c.servers[1], "/v1/attempts"))
	got["policies"], got["mails"] = len(c.aws.Calls("iam:PutUserPolicy")), len(c.smtp.Mails())
	want := map[string]int{
		"console_failures of 4": people, "new_ip_attempt of 4": people, "identity_center_failures of 4": people,
		"subnet_guessing of 32": 1, // the four addresses are neighbours
		"attempts":              len(events), "policies": people, "mails": people,
	}
	if !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func assess(t *testing.T, s *binary.Server, attempt string) engine.Answer {
	return binary.Decode[engine.Answer](t, s.Do(http.MethodPost, "/v1/assess", attempt))
}

func (c *cluster) loginAcross(t *testing.T) {
	first := assess(t, c.servers[0], `{"user":"carol","ip":"192.0.2.1","device":"laptop","country":"KR"}`)
	c.servers[1].Do(http.MethodPost, "/v1/attempts/"+first.ID+"/outcome", `{"outcome":"success"}`)
	if stranger := assess(t, c.servers[2], `{"user":"carol","ip":"198.51.100.1","country":"BR"}`); first.Score != 0 || stranger.Score == 0 {
		t.Errorf("the owner scored %d, and a stranger %d on a server that had seen neither", first.Score, stranger.Score)
	}
}

func (c *cluster) blockAndFeedAcross(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	options := &websocket.DialOptions{HTTPHeader: http.Header{"Authorization": {"Bearer " + binary.Token}}}
	feed, _, err := websocket.Dial(ctx, c.servers[2].URL+"/v1/stream", options) //nolint:bodyclose // the connection owns it
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = feed.CloseNow() }()
	for i := range 10 {
		c.servers[i%2].Do(http.MethodPost, "/v1/events", fmt.Sprintf(`{"id":"guess%d","outcome":"unknown_user","ip":"198.51.100.77"}`, i))
	}
	for update := (incident.Update{}); update.Resource != "ip/198.51.100.77"; {
		if err := wsjson.Read(ctx, feed, &update); err != nil {
			t.Fatal(err)
		}
	}
	const attempt = `{"user":"dave","ip":"198.51.100.77"}`
	if answer := assess(t, c.servers[2], attempt); answer.Action != login.Deny {
		t.Errorf("a blocked address got %+v", answer)
	}
	if r := c.servers[0].Run("unblock", "198.51.100.77", "--store", c.store); r.Status != 0 {
		t.Fatalf("unblock: %+v", r)
	}
	if answer := assess(t, c.servers[1], attempt); answer.Action == login.Deny {
		t.Errorf("after unblock, the address got %+v", answer)
	}
}

// oneBudget asks all servers about one account at once: together they admit no more than one would.
func (c *cluster) oneBudget(t *testing.T) {
	answers := make([]string, 30)
	var wg sync.WaitGroup
	for i := range answers {
		wg.Go(func() {
			status, answer, err := c.servers[i%3].Try(http.MethodPost, "/v1/assess", fmt.Sprintf(`{"user":"erin","ip":"192.0.2.%d"}`, 100+i))
			answers[i] = answer
			if err != nil || status != http.StatusOK {
				t.Errorf("%d %s %v", status, answer, err)
			}
		})
	}
	wg.Wait()
	admitted := slices.DeleteFunc(answers, func(answer string) bool { return binary.Decode[engine.Answer](t, answer).Action == login.Deny })
	if len(admitted) != 10 {
		t.Errorf("%d guesses were admitted, want the budget of 10", len(admitted))
	}
}
