package admin_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

// counted is an event, and the figures that the points table says it adds to.
type counted struct {
	event
	figures []string
}

// departures are the ways in which a login can differ from [owner]'s.
var departures = []struct {
	factor string
	points int
	apply  func(*event)
}{
	{"foreign", 35, func(e *event) { e.Country, e.City, e.ASN = "BR", "Recife", 64510 }},
	{"anonymous", 20, func(e *event) { e.Anonymous = true }},
	{"user_agent", 20, func(e *event) { e.Agent = firefox }},
	{"referer", 10, func(e *event) { e.Referer = "https://lists.example.net/" }},
	{"language", 5, func(e *event) { e.Language = "pt-BR" }},
}

// week is six days of owners, and of failures that differ from them at random.
// Nothing is near the start of a range, which moves while the test runs.
func week(now time.Time) (all []counted) {
	rng := rand.New(rand.NewPCG(1, 2))
	const accounts, n = 5, 150
	for i := range accounts {
		all = append(all, counted{owner(i, now.Add(-150*time.Hour)), []string{"attempts", "successes"}})
	}
	for i := range n {
		ago := []time.Duration{140 * time.Hour, 22 * time.Hour, 35 * time.Minute}[i*3/n]
		c := counted{owner(rng.IntN(accounts), now.Add(-ago+ago/200*time.Duration(i%50))), []string{"attempts", "successes"}}
		if rng.IntN(4) > 0 {
			c.Outcome, c.IP, c.Device = "failure", fmt.Sprint("198.51.100.", 1+rng.IntN(5)), ""
			c.figures = []string{"attempts", "failures", "shop/" + c.User, c.IP}
			score := 0
			for j, d := range departures {
				if rng.IntN(2+j/2) == 0 {
					d.apply(&c.event)
					c.figures, score = append(c.figures, d.factor), score+d.points
				} else if d.factor == "foreign" { // another address in the same city
					c.figures, score = append(c.figures, "ip"), score+5
				}
			}
			c.figures = append(c.figures, fmt.Sprint("AS", c.ASN), map[string]string{"BR": "Brazil", "KR": "South Korea"}[c.Country])
			if score >= 30 {
				c.figures = append(c.figures, "abnormal")
			}
			if score >= 30 && score < 70 {
				c.figures = append(c.figures, "challenges")
			}
		}
		all = append(all, c)
	}
	return all
}

// shownFigures reads every count on the overview. The successes are summed from the chart's table.
const shownFigures = `(() => {
	const all = (selector) => Array.from(document.querySelectorAll(selector));
	const number = (e) => Number(e.textContent.replaceAll(",", ""));
	return Object.fromEntries([
		...all("#attempts, #failures, #abnormal, #challenges").map(e => [e.id, number(e)]),
		...all("[data-factor]").map(e => [e.dataset.factor, number(e)]),
		...all(".ranking li").map(e => [e.querySelector("a").textContent, number(e.querySelector(".num"))]),
		["successes", all("#series tbody td:nth-child(2)").reduce((sum, e) => sum + number(e), 0)],
	].filter(([, n]) => n));
})()`

func (r *rig) figuresEqualIndependentCounts() {
	now, own := time.Now(), len(binary.All[struct{}](r.Server, "/v1/attempts"))
	traffic := week(now)
	var events []event
	for _, c := range traffic {
		events = append(events, c.event)
	}
	r.post(events...)
	r.console("alice", "Success", "192.0.2.99", now.Add(-time.Minute))
	r.tab.Go(r.URL + "/admin?range=7d") // an index may lag
	r.tab.Wait(fmt.Sprintf(`document.querySelector("#attempts").innerText === "%d" || location.reload()`, own+1+len(events)))

	for name, length := range map[string]time.Duration{"1h": time.Hour, "24h": 24 * time.Hour, "7d": 7 * 24 * time.Hour} {
		want := map[string]int{"attempts": own + 1, "successes": own + 1}
		for _, c := range traffic {
			for _, figure := range c.figures {
				if now.Sub(c.Time) < length {
					want[figure]++
				}
			}
		}
		r.tab.Submit(`.tabs [href$="=` + name + `"]`)
		if got := browser.Eval[map[string]int](r.tab, shownFigures); !maps.Equal(got, want) {
			r.tb.Errorf("over %s the overview shows\n%v, want\n%v", name, got, want)
		}
		r.pieIs(want)
		api := binary.Decode[struct {
			Attempts, Abnormal, Challenges int
			Factors                        map[string]int
		}](r.tb, r.Do(http.MethodGet, "/v1/stats?since="+name, ""))
		if api.Attempts != want["attempts"] || api.Abnormal != want["abnormal"] || api.Challenges != want["challenges"] ||
			api.Factors["ip"] != want["ip"]+want["foreign"] || api.Factors["referer"] != want["referer"] {
			r.tb.Errorf("over %s the API has %+v, want %v", name, api, want)
		}
	}
	locks := binary.Decode[map[string][]struct{}](r.tb, r.Do(http.MethodGet, "/v1/locks", ""))
	waiting := slices.DeleteFunc(r.Incidents(""), func(inc incident.Incident) bool { return inc.Background })
	for id, want := range map[string]int{
		"#cases": len(r.cases("")), "#incidents": len(waiting),
		"#locks": len(locks["account_locks"]), "#blocks": len(strings.Fields(r.Do(http.MethodGet, "/v1/blocklist", ""))),
	} {
		if got := r.tab.Text(id); got != strconv.Itoa(want) {
			r.tb.Errorf("%s is %s, and the API lists %d", id, got, want)
		}
	}
}

// pieIs measures each slice by what the browser has drawn at points around the ring.
func (r *rig) pieIs(want map[string]int) {
	const points = 360
	drawn := browser.Eval[map[string]int](r.tab, fmt.Sprintf(`(() => {
		const pie = document.querySelector(".pie svg"), hits = {};
		pie.scrollIntoView({block: "center"});
		const box = pie.getBoundingClientRect(), radius = box.width * 16 / 42;
		for (let i = 0.5; i < %[1]d; i++) {
			const angle = 2 * Math.PI * i / %[1]d;
			const at = document.elementFromPoint(box.x + box.width / 2 + radius * Math.cos(angle), box.y + box.height / 2 + radius * Math.sin(angle));
			hits[at.dataset.slice] = (hits[at.dataset.slice] ?? 0) + 1;
		}
		return hits;
	})()`, points))
	factors, total := []string{"foreign", "anonymous", "user_agent", "referer", "language", "ip"}, 0
	for _, factor := range factors {
		total += want[factor]
	}
	for _, factor := range factors {
		if share := points * float64(want[factor]) / float64(total); math.Abs(float64(drawn[factor])-share) > 3 {
			r.tb.Errorf("the slice %s spans %d degrees, want %.1f", factor, drawn[factor], share)
		}
	}
}

func TestThePieCountsTheAdaptiveModelsFactors(t *testing.T) {
	r := start(t, []string{"KNOCKWATCH_RULES_STUFFING_CAMPAIGN_ENABLED=false"})
	want := map[string]int{}
	for _, c := range week(time.Now()) {
		r.post(c.event)
		for _, figure := range c.figures {
			want[figure]++
		}
	}
	r.open("/admin?range=7d")
	got := browser.Eval[map[string]int](r.tab, shownFigures)
	for _, d := range departures {
		if got[d.factor] != want[d.factor] {
			t.Errorf("%s: %d, want %d", d.factor, got[d.factor], want[d.factor])
		}
	}
}
