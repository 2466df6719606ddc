package awsfake

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
)

// maxPolicySize is how many characters, excluding whitespace, a user's inline policies may total.
const maxPolicySize = 2048

var (
	userName   = regexp.MustCompile(`^[\w+=,.@-]{1,128}$`)
	noEntity   = &Error{http.StatusNotFound, "NoSuchEntity", "The entity cannot be found."}
	policyFull = &Error{http.StatusConflict, "LimitExceeded", "Maximum policy size of 2048 bytes exceeded for user"}
)

// User is an IAM user.
type User struct {
	Account  string // [Account] if empty
	Name     string
	Path     string            // "/" if empty
	Policies map[string]string // inline, by name
	Keys     map[string]bool   // whether each access key is active
	Password bool
}

// ARN includes the user's path.
func (u User) ARN() string { return "arn:aws:iam::" + u.Account + ":user" + u.Path + u.Name }

func (u User) clone() *User {
	policies, keys := map[string]string{}, map[string]bool{}
	maps.Copy(policies, u.Policies)
	maps.Copy(keys, u.Keys)
	u.Policies, u.Keys = policies, keys
	return &u
}

func userKey(account, name string) string { return account + "/" + strings.ToLower(name) }

// PutUser creates or replaces a user.
func (s *Server) PutUser(u User) {
	s.mu.Lock()
	defer s.mu.Unlock()
	u.Account, u.Path = cmp.Or(u.Account, Account), cmp.Or(u.Path, "/")
	s.users[userKey(u.Account, u.Name)] = u.clone()
}

// DeleteUser removes a user.
func (s *Server) DeleteUser(account, name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.users, userKey(account, name))
}

// User returns a copy of a user who exists.
func (s *Server) User(account, name string) User {
	s.mu.Lock()
	defer s.mu.Unlock()
	return *s.users[userKey(account, name)].clone()
}

func (s *Server) iam(c Call) (string, *Error) {
	if c.Action == "SimulatePrincipalPolicy" {
		return s.simulate(c)
	}
	name := c.Form.Get("UserName")
	if !c.Form.Has("UserName") && strings.Contains(c.caller, ":user/") {
		name = path.Base(c.caller) // as in AWS, no name means the caller
	}
	if !userName.MatchString(name) {
		return "", invalid("ValidationError", "The specified value for userName is invalid.")
	}
	u := s.users[userKey(c.Account, name)]
	if u == nil {
		return "", &Error{http.StatusNotFound, "NoSuchEntity", "The user with name " + name + " cannot be found."}
	}
	switch c.Action {
	case "GetUser":
		return element("User", text("UserName", u.Name)+text("Path", u.Path)+text("Arn", u.ARN())), nil
	case "ListUserPolicies":
		return listPage(c, "PolicyNames", slices.Sorted(maps.Keys(u.Policies)), func(name string) string { return name }), nil
	case "GetUserPolicy", "PutUserPolicy", "DeleteUserPolicy":
		return u.policy(c)
	case "ListAccessKeys":
		return listPage(c, "AccessKeyMetadata", slices.Sorted(maps.Keys(u.Keys)), func(id string) string {
			return text("AccessKeyId", id) + text("Status", map[bool]string{true: "Active", false: "Inactive"}[u.Keys[id]])
		}), nil
	case "UpdateAccessKey":
		if _, exists := u.Keys[c.Form.Get("AccessKeyId")]; !exists {
			return "", noEntity
		}
		u.Keys[c.Form.Get("AccessKeyId")] = c.Form.Get("Status") == "Active"
	case "DeleteLoginProfile":
		if !u.Password {
			return "", noEntity
		}
		u.Password = false
	default:
		return "", unknown(c)
	}
	return "", nil
}

// listPage returns one entry a page, as IAM may, so that a caller must follow the marker.
func listPage(c Call, list string, sorted []string, member func(string) string) string {
	i, _ := slices.BinarySearch(sorted, c.Form.Get("Marker"))
	switch rest := sorted[i:]; len(rest) {
	case 0:
		return element(list, "") + text("IsTruncated", "false")
	case 1:
		return element(list, element("member", member(rest[0]))) + text("IsTruncated", "false")
	default:
		return element(list, element("member", member(rest[0]))) + text("IsTruncated", "true") + text("Marker", rest[1])
	}
}

func (u *User) policy(c Call) (string, *Error) {
	name, others := c.Form.Get("PolicyName"), 0
	if !userName.MatchString(name) {
		return "", invalid("ValidationError", "The specified value for policyName is invalid.")
	}
	for existing, document := range u.Policies {
		if strings.EqualFold(existing, name) {
			name = existing
		} else {
			others += policySize(document)
		}
	}
	document, exists := u.Policies[name]
	switch {
	case c.Action == "PutUserPolicy":
		document = c.Form.Get("PolicyDocument")
		if _, err := parsePolicy(document); err != nil {
			return "", invalid("MalformedPolicyDocument", "%v", err)
		}
		if others+policySize(document) > maxPolicySize {
			return "", policyFull
		}
		u.Policies[name] = document
	case !exists:
		return "", noEntity
	case c.Action == "DeleteUserPolicy":
		delete(u.Policies, name)
	default:
		return text("UserName", u.Name) + text("PolicyName", name) + text("PolicyDocument", url.PathEscape(document)), nil
	}
	return "", nil
}

func policySize(document string) int { return len(strings.Join(strings.Fields(document), "")) }

// Filler is a valid policy that denies nothing and takes up size characters, 100 or more.
func Filler(size int) string {
	const head, tail = `{"Version":"2012-10-17","Statement":[{"Effect":"Allow","Action":"*","Resource":"*","Sid":"`, `"}]}`
	return head + strings.Repeat("x", size-len(head)-len(tail)) + tail
}
