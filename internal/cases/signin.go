package cases

import (
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// SignIn is a right password or key from somewhere new, with the facts that
// surrounded it. Repeats from the same IP address and device are counted in it.
type SignIn struct {
	ID        string    `json:"id"`      // the attempt that was read first; it never changes
	AttemptID string    `json:"attempt"` // the earliest attempt, which the fields below describe
	Time      time.Time `json:"time"`
	Last      time.Time `json:"last"`
	LastID    string    `json:"last_id"` // so that the steps of one login count once
	Count     int       `json:"count"`

	Kind         login.Kind   `json:"kind"`
	IP           netip.Addr   `json:"ip,omitzero"`
	Place        login.Place  `json:"place,omitzero"`
	Browser      string       `json:"browser,omitempty"` // as in [login.Agent.Summary]
	Device       string       `json:"device,omitempty"`
	Method       login.Method `json:"method,omitempty"`
	Host         string       `json:"host,omitempty"`
	Credential   string       `json:"credential,omitempty"`
	Origin       login.Origin `json:"origin,omitzero"`
	SecondFactor bool         `json:"second_factor,omitempty"` // one was passed
	// Neutral marks an address in `allow` or `trusted_proxies`, which is never new.
	Neutral bool `json:"neutral,omitempty"`

	// Stopped is set when the password was right but no session followed. Refused
	// says that the gate denied it for its risk score.
	Stopped bool `json:"stopped,omitempty"`
	Refused bool `json:"refused,omitempty"`
	// FailedFactors counts wrong second factors: of a stopped sign-in, or before one that got in.
	FailedFactors int `json:"failed_factors,omitempty"`

	New Novelty `json:"new,omitzero"`
	// Own is what the same IP address had failed on this account, Spray what it
	// failed on others, and Others what other addresses failed on this account.
	Own    Failures `json:"own,omitzero"`
	Spray  Spray    `json:"spray,omitzero"`
	Others Failures `json:"others,omitzero"`
	// GuessedDaily is set when guessing at this account is an everyday thing.
	GuessedDaily bool `json:"guessed_daily,omitempty"`
	Campaign     bool `json:"campaign,omitempty"`
	// Vouched is set when another account of the same person has used the place.
	Vouched  bool  `json:"vouched,omitempty"`
	Disowned bool  `json:"disowned,omitempty"`
	Usual    Usual `json:"usual,omitzero"` // filled in only as [Evidence]
}

// Novelty says what about a sign-in was new to its account.
type Novelty struct {
	Address bool `json:"address,omitempty"`
	// With no history, or a history that is too short, none of these three is set.
	Network bool `json:"network,omitempty"`
	Country bool `json:"country,omitempty"`
	Key     bool `json:"key,omitempty"`

	// UsualCountry is set when the address is new, but the account had used its country.
	UsualCountry bool `json:"usual_country,omitempty"`

	Device Familiarity `json:"device,omitempty"`
}

// Familiarity is how well an account knows a device.
type Familiarity string

// The degrees of familiarity. It is empty when the source names no device, or
// the account has none to compare with.
const (
	KnownDevice     Familiarity = "known"   // by its cookie, which a thief does not have
	SimilarDevice   Familiarity = "similar" // by its browser and system, which anyone can copy
	DifferentDevice Familiarity = "different"
)

// Failures sums up some failed sign-ins.
type Failures struct {
	Count     int `json:"count"`
	Addresses int `json:"addresses,omitempty"`
	// Occasions counts the separate visits among the first few failures of one address.
	Occasions int       `json:"occasions,omitempty"`
	First     time.Time `json:"first"`
	Last      time.Time `json:"last"`
}

// Spray is the failures of one IP address on other accounts.
type Spray struct {
	Failures
	Names int `json:"names"`
	// Wide is set when there are too many names to be people's own mistakes.
	Wide bool `json:"wide,omitempty"`
	// Shared is set for an address that several people use, such as an office's.
	Shared bool `json:"shared,omitempty"`
}

// Reason is why a sign-in deserves a case.
type Reason int

// The reasons. With [Background] there is no case.
const (
	Background Reason = iota
	Disowned
	Guessed
	Sprayed
	FactorGuessed
	FactorFailed
	GateRefused
	DuringGuessing
	DuringCampaign
	AfterFailures
	FromGuesser
	NewKey
	NewCountry
	NewNetwork
	AfterWrongFactors
)

// How many failures it takes. Owners mistype up to three times, and an SSH
// client prompts three times for each connection.
const (
	mistypes      = 3
	guesses       = 6
	manyGuesses   = 10
	mistypedCodes = 2
	// sitting is the longest that a person keeps retyping a password.
	sitting = time.Hour
	// A failure more than retry after the one before is a separate occasion. An
	// owner may give up once and come back, but hardly twice.
	retry       = 10 * time.Minute
	slowGuesses = 3
)

// Verdict judges the sign-in.
func (s *SignIn) Verdict() Verdict {
	switch reason := s.Reason(); {
	case reason == Background:
		return ""
	case s.Stopped:
		return Exposed
	case reason == Disowned, reason == Guessed, reason == Sprayed, reason == FactorGuessed:
		return Takeover
	case reason == DuringGuessing && !s.GuessedDaily && !s.looksLikeOwner():
		return Takeover
	case reason == DuringCampaign && !s.looksLikeOwner() && (s.New.Device != SimilarDevice || s.New.Network):
		return Takeover
	default:
		return Unusual
	}
}

// Reason returns the strongest reason for a case.
func (s *SignIn) Reason() Reason {
	switch {
	case s.Disowned:
		return Disowned
	case s.Stopped:
		return s.stoppedReason()
	case s.FailedFactors >= manyGuesses && s.unknownDevice():
		return FactorGuessed
	case !s.Method.Guessable() || s.Kind == login.Role:
		return s.credentialReason()
	case !s.New.Address:
		return Background
	}
	if reason := s.attackReason(); reason != Background {
		return reason
	}
	return s.placeReason()
}

func (s *SignIn) stoppedReason() Reason {
	switch {
	case !s.unknownDevice():
		return Background
	case s.FailedFactors > 0:
		return FactorFailed
	case !s.New.Address || !s.Method.Guessable():
		return Background
	case s.guessed():
		return Guessed
	case s.Spray.Wide:
		return Sprayed
	case s.Campaign:
		return DuringCampaign
	case s.Refused:
		return GateRefused
	default:
		return Background
	}
}

// attackReason looks for guessing around a password from a new IP address.
func (s *SignIn) attackReason() Reason {
	known := s.New.Device == KnownDevice
	switch {
	case !known && s.guessed():
		return Guessed
	case !known && s.Spray.Wide:
		return Sprayed
	case !known && s.Campaign:
		return DuringCampaign
	case s.Others.Count >= guesses:
		return DuringGuessing
	case !known && s.Own.Count > mistypes && !s.SecondFactor:
		return AfterFailures
	case !known && s.FailedFactors > mistypes:
		return AfterWrongFactors
	case !known && s.Spray.Count >= manyGuesses:
		return FromGuesser
	default:
		return Background
	}
}

// guessed reports whether the address failed on the account more than its owner would.
func (s *SignIn) guessed() bool {
	n, device := s.Own.Count, s.New.Device
	spread := s.Own.Last.Sub(s.Own.First) > sitting
	switch {
	case n >= manyGuesses:
		return true
	case s.SecondFactor:
		return false
	case spread && s.Spray.Shared:
		return false // colleagues' slips add up over the weeks
	case spread && s.Own.Occasions >= slowGuesses:
		return true
	case device == SimilarDevice:
		return false
	case n >= guesses:
		return true
	case s.inUsualCountry():
		return false // a forgotten password on a new phone
	case s.Kind == login.Console:
		// The user is locked at the third failure, so a guesser gets few tries.
		return n > mistypes || (n == mistypes && device == DifferentDevice)
	default:
		return n > mistypes && device == DifferentDevice
	}
}

// inUsualCountry reports whether the sign-in came from an ordinary provider in a
// country that the account had used.
func (s *SignIn) inUsualCountry() bool { return s.New.UsualCountry && !s.Place.Anonymized() }

// placeReason judges a password from a new IP address while nobody is attacking.
func (s *SignIn) placeReason() Reason {
	switch {
	case s.New.Device == KnownDevice || s.Vouched:
		return Background
	case s.New.Country:
		return NewCountry
	case !s.New.Network || s.Place.Relay:
		return Background
	case s.New.Device == SimilarDevice && !s.Place.Anonymized():
		return Background
	default:
		return NewNetwork
	}
}

// credentialReason judges a key, a passkey or a federated sign-in, which nobody guessed.
func (s *SignIn) credentialReason() Reason {
	switch {
	case s.Kind == login.Role && s.Method != login.Key:
		return Background // sessions and CI runners move all the time
	case s.New.Key && s.Kind != login.Role:
		return NewKey
	case s.New.Address && s.New.Country && s.New.Device != KnownDevice && !s.Vouched:
		return NewCountry
	default:
		return Background
	}
}

// unknownDevice goes by the cookie where there is one, and else by the address and browser.
func (s *SignIn) unknownDevice() bool {
	if s.Device != "" {
		return s.New.Device != KnownDevice
	}
	return s.New.Address || s.New.Device == DifferentDevice
}

// looksLikeOwner reports whether the sign-in had something that a guesser does not have.
func (s *SignIn) looksLikeOwner() bool {
	return s.New.Device == KnownDevice || s.SecondFactor || s.Vouched
}
