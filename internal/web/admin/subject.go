package admin

import (
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/store"
)

// subjectIncidents is how many incidents the page of an account or address shows.
const subjectIncidents = 8

// search leads from the box in the menu to the page of whatever was typed.
func (q *request) search() error {
	typed := q.field("q")
	to := "/admin/live?q=" + url.QueryEscape(typed)
	if _, err := block.ParseTarget(typed); err == nil {
		to = pageOf("ip/" + typed)
	} else if strings.HasPrefix(typed, "inc-") {
		to = "/admin/incidents/" + url.PathEscape(typed)
	} else if strings.HasPrefix(typed, "case-") {
		to = "/admin/cases/" + url.PathEscape(typed)
	} else if named, err := q.accountsNamed(strings.ToLower(typed)); err != nil {
		return err
	} else if len(named) > 0 {
		to = pageOf(named[0])
	}
	http.Redirect(q.w, q.r, to, http.StatusSeeOther)
	return nil
}

// accountsNamed lists the accounts, in any source, that have attempts and this user name or resource name.
func (q *request) accountsNamed(name string) ([]string, error) {
	sources, err := q.Stats.Sources(q.ctx)
	if err != nil || name == "" {
		return nil, err
	}
	candidates := []string{name}
	for _, s := range sources {
		candidates = append(candidates, s.App+"/"+name)
		if s.App == "aws" {
			candidates = append(candidates, "iamuser/"+name, "ssouser/"+name, "role/"+name)
		}
	}
	var named []string
	for _, resource := range candidates {
		found, err := q.DB.Attempts(q.ctx, store.AttemptQuery{Resource: resource, Page: store.Page{Limit: 1}})
		if err != nil {
			return nil, err
		}
		if len(found) > 0 && len(named) < maxSameName-1 && !slices.Contains(named, resource) {
			named = append(named, resource)
		}
	}
	return named, nil
}

// accountStatus is the status of an account: its lock, devices and portal user.
type accountStatus struct {
	*frame
	Resource string
	// AWSAccount is set for an IAM user.
	AWSAccount string
	// Lockable accounts are IAM users, and those that the gate judges.
	Lockable, Locked bool
	// State is set for an IAM lock, which takes a while to make and to lift.
	State   lock.State
	Until   time.Time
	Devices int
	// User is set for an account of the portal.
	User *account.User
}

func (q *request) accountStatus(f *frame, e *login.Event) (accountStatus, error) {
	h := accountStatus{frame: f, Resource: e.Resource()}
	provider, hasProvider := q.Locks.Settings(e.Principal)
	if hasProvider && (e.Type == login.IAMUser || e.Type == "") {
		h.AWSAccount, h.Lockable = e.Account, provider.Mode == respond.Enforce
		locks, err := q.Locks.All(q.ctx)
		for _, l := range locks {
			if l.Account == e.Account && l.Resource() == h.Resource {
				h.Locked, h.State, h.Until = true, l.State, l.Until
			}
		}
		return h, err
	}
	if e.Kind != login.Native || !e.Named() {
		return h, nil
	}
	standing, err := q.Engine.Standing(q.ctx, e.Principal)
	h.Lockable = true
	h.Locked = standing.LockedUntil.After(f.Now)
	h.Until = standing.LockedUntil
	h.Devices = len(standing.Devices)
	if err == nil && e.App == q.Accounts.App {
		h.User, err = q.Accounts.Find(q.ctx, e.User)
	}
	return h, err
}

// subjectPage is the page of an account or an address.
type subjectPage struct {
	*frame
	history
	Name      string
	Cases     []cases.Record
	Incidents []incident.Incident
	// Latest is the last attempt, and Success the last that got in.
	Latest, Success *login.Event
	Client          client
	AccountStatus   accountStatus
	// SameName are the accounts of the same name in other sources.
	SameName []string
}

func (q *request) subject(p *subjectPage, own store.AttemptQuery, f filter, resources ...string) (err error) {
	f.Cursor = q.field("cursor")
	if p.history, err = q.history(f, pageRows/2); err != nil {
		return err
	}
	own.Limit = 1
	latest, err := q.DB.Attempts(q.ctx, own)
	if err != nil {
		return err
	}
	if len(latest) > 0 {
		p.Latest = &latest[0]
	}
	own.Outcome, own.Limit = login.Success, pageRows
	successes, err := q.DB.Attempts(q.ctx, own)
	if err != nil {
		return err
	}
	if i := slices.IndexFunc(successes, func(e login.Event) bool { return e.Verified() }); i >= 0 {
		p.Success = &successes[i]
	}
	var caseQueries []casestore.Query
	for _, resource := range resources {
		caseQueries = append(caseQueries, caseQueryFor(resource))
		found, err := q.foregroundIncidents(resource, subjectIncidents)
		if err != nil {
			return err
		}
		p.Incidents = append(p.Incidents, found...)
	}
	p.Incidents = newest(p.Incidents, subjectIncidents)
	p.Cases, err = q.casesAbout(caseQueries...)
	return err
}

func (q *request) foregroundIncidents(resource string, limit int) ([]incident.Incident, error) {
	return q.DB.Incidents(q.ctx, store.IncidentQuery{Resource: resource, HideBackground: true, Page: store.Page{Limit: limit}})
}

func newest(incidents []incident.Incident, n int) []incident.Incident {
	slices.SortFunc(incidents, func(a, b incident.Incident) int { return strings.Compare(b.ID, a.ID) })
	incidents = slices.CompactFunc(incidents, func(a, b incident.Incident) bool { return a.ID == b.ID })
	return incidents[:min(len(incidents), n)]
}

func (q *request) account() (err error) {
	p := subjectPage{frame: q.frame("live"), Name: resourceName(q.r.FormValue("name"))}
	_, name, ok := strings.Cut(p.Name, "/")
	if !ok {
		return account.Refusal("name the account like shop/alice or iamuser/alice")
	}
	if p.SameName, err = q.accountsNamed(name); err != nil {
		return err
	}
	p.SameName = slices.DeleteFunc(p.SameName, func(resource string) bool { return resource == p.Name })
	resources := []string{p.Name}
	if q.field("only") == "" {
		resources = append(resources, p.SameName...)
	}
	if err := q.subject(&p, store.AttemptQuery{Resource: p.Name}, filter{Resources: resources}, resources...); err != nil {
		return err
	}
	p.AccountStatus.frame = p.frame
	if p.Latest != nil {
		if p.AccountStatus, err = q.accountStatus(p.frame, p.Latest); err != nil {
			return err
		}
	}
	return q.show("account", p)
}

func (q *request) address() error {
	network, err := block.ParseTarget(q.field("ip"))
	if err != nil {
		return refuse(err)
	}
	if client := login.Client(network.Addr()); network.Bits() > client.Bits() {
		network = client
	}
	p := subjectPage{frame: q.frame("live"), Name: login.FormatNetwork(network)}
	own := store.AttemptQuery{Client: p.Name}
	p.Client, err = q.client(p.frame, p.Name)
	if err := errors.Join(err, q.subject(&p, own, filter{AttemptQuery: own}, "ip/"+p.Name)); err != nil {
		return err
	}
	if err := q.raisedFrom(&p, network); err != nil {
		return err
	}
	return q.show("address", p)
}

// raisedFrom adds the incidents that an address raised for the accounts on its page.
func (q *request) raisedFrom(p *subjectPage, network netip.Prefix) error {
	asked := map[string]bool{"": true}
	for _, e := range p.Attempts {
		if asked[e.Resource()] || len(asked) > maxSameName {
			continue
		}
		asked[e.Resource()] = true
		found, err := q.foregroundIncidents(e.Resource(), incidentRows)
		if err != nil {
			return err
		}
		p.Incidents = append(p.Incidents, slices.DeleteFunc(found, func(inc incident.Incident) bool {
			from, err := block.ParseTarget(inc.Meta.IP)
			return err != nil || !network.Overlaps(from)
		})...)
	}
	p.Incidents = newest(p.Incidents, subjectIncidents)
	return nil
}
