package applog

// The parts of a login that a pattern or field can find.
const (
	partTime = iota
	partUser
	partIP
	partOutcome
	partUserAgent
	partRequest
	parts
)

var partNames = [parts]string{"time", "user", "ip", "outcome", "user_agent", "request"}

func (f Fields) paths() [parts]string {
	return [parts]string{f.Time, f.User, f.IP, f.Outcome, f.UserAgent, f.Request}
}
