package detect

import (
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// Rule describes one rule, with its settings.
type Rule struct {
	ID    string
	Title string
	Basic
	// Response is what the rule asks for beside a notice, if anything. A rule
	// that asks for a block is about an address; the others are about an account.
	Response       incident.ActionKind
	RevokeSessions *bool

	window    stamp
	threshold int
}

type rules struct {
	newIP, newDevice, newIPAttempt                           *Rule
	consoleFailures, identityCenterFailures, accountFailures *Rule
	ipFailures, passwordSpray, successAfterFailures          *Rule
	newCountry, impossibleTravel, rootLogin, withoutMFA      *Rule
	riskyLogin, botTrapped, stuffingCampaign                 *Rule
}

func newRules(c Config) rules {
	windowed := func(id, title string, s Windowed) *Rule {
		return &Rule{ID: id, Title: title, Basic: s.Basic, window: span(s.Window)}
	}
	counted := func(id, title string, s Counted, response incident.ActionKind) *Rule {
		r := windowed(id, title, s.Windowed)
		r.threshold, r.Response = s.Threshold, response
		return r
	}
	revoking := func(id, title string, s RevokingBasic, window time.Duration) *Rule {
		r := windowed(id, title, Windowed{s.Basic, window})
		r.Response, r.RevokeSessions = incident.RevokeSessions, s.RevokeSessions
		return r
	}
	return rules{
		newIP:                  revoking("new_ip", "Sign-in from a new IP address", c.NewIP.RevokingBasic, c.NewIP.Window),
		newDevice:              windowed("new_device", "Sign-in from a new device", c.NewDevice),
		newIPAttempt:           windowed("new_ip_attempt", "Failed sign-in from a new IP address", c.NewIPAttempt),
		consoleFailures:        counted("console_failures", "Repeated console sign-in failures", c.ConsoleFailures, incident.Lock),
		identityCenterFailures: counted("identity_center_failures", "Repeated Identity Center sign-in failures", c.IdentityCenterFailures, incident.Mail),
		accountFailures:        counted("account_failures", "Repeated sign-in failures on one account", c.AccountFailures, ""),
		ipFailures:             counted("ip_failures", "Password guessing from one address", c.IPFailures, incident.Block),
		passwordSpray:          counted("password_spray", "One address trying many accounts", c.PasswordSpray, incident.Block),
		successAfterFailures:   revoking("success_after_failures", "Sign-in succeeded after repeated failures", c.SuccessAfterFailures, 0),
		newCountry:             windowed("new_country", "Sign-in from a new country", c.NewCountry),
		impossibleTravel:       windowed("impossible_travel", "Sign-ins too far apart to be one person", Windowed{c.ImpossibleTravel, time.Hour}),
		rootLogin:              windowed("root_login", "Root user signed in", c.RootLogin),
		withoutMFA:             windowed("console_without_mfa", "Console sign-in without MFA", c.ConsoleWithoutMFA),
		riskyLogin:             windowed("risky_login", "Login very unlike the owner's", c.RiskyLogin),
		botTrapped:             counted("bot_trapped", "Bot caught in the honeypot", Counted{c.BotTrapped, 1}, incident.Block),
		stuffingCampaign:       counted("stuffing_campaign", "Credential stuffing from many addresses", c.StuffingCampaign, ""),
	}
}

// Finding is the present state of one incident: it raises the incident, brings
// it up to date or, with Withdrawn, takes it back.
type Finding struct {
	Rule       *Rule
	IncidentID string
	// AttemptID is the event that shows what happened. When events come out of
	// order it can be an earlier arrival than the one being observed.
	AttemptID   string
	Count       int
	First, Last time.Time
	// Since is set when the latest events would fire the rule by themselves, and
	// is the time of the earliest of them.
	Since     time.Time
	Summary   string
	Addresses []string
	Users     []string
	// Spare lists, with a finding that asks for a lock, the clients that were
	// known for the user before the streak began, the latest used first.
	Spare     []netip.Prefix
	Withdrawn string
	// Told is set when another program has told the account's owner of the streak.
	Told bool
	// Mistypes is set when an address's failures would not fire the rule but for those of [State.Mistype].
	Mistypes bool

	run  *run
	word func(*Finding)
}

// Word must be called before Summary, Addresses and Users are read. A flood gives
// a finding for each event, and only the last is worth putting into words.
func (f *Finding) Word() {
	if f.word != nil {
		f.word(f)
	}
}

// Threshold is how many events fire a rule that counts.
func (r *Rule) Threshold() int { return r.threshold }

// Resource gives what an incident of the rule is about, when e is its evidence.
func (r *Rule) Resource(e *login.Event) string {
	if r.Response == incident.Block {
		return "ip/" + login.FormatNetwork(login.Client(e.IP))
	}
	return e.Resource()
}
