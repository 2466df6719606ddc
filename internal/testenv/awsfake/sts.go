package awsfake

import (
	"crypto/rand"
	"encoding/xml"
	"net/http"
	"net/http/httptest"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"
)

// RunAs makes the keys of [Server.Env] and [Server.Config] those of another
// identity, such as an IAM user's ARN. They start as a role's.
func (s *Server) RunAs(arn string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.callers[accessKey] = arn
}

// AddRole creates a role that may be assumed, and returns its ARN. Calls made
// with its credentials land in its account.
func (s *Server) AddRole(account, name string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	arn := "arn:aws:iam::" + account + ":role/" + name
	s.roles[arn] = true
	return arn
}

func (s *Server) callerIdentity(c Call) (string, *Error) {
	if c.Action != "GetCallerIdentity" {
		return "", unknown(c)
	}
	return text("Account", c.Account) + text("Arn", c.caller), nil
}

// assumeRole leaves the credentials to the handler of [Others] if there is one,
// and notes whose they are, which kumo does not.
func (s *Server) assumeRole(w http.ResponseWriter, r *http.Request, c Call) {
	role := c.Form.Get("RoleArn")
	s.mu.Lock()
	exists := s.roles[role]
	s.mu.Unlock()
	if !exists {
		(&Error{http.StatusForbidden, "AccessDenied", "User: " + c.caller + " is not authorized to perform: sts:AssumeRole on resource: " + role}).write(w, c)
		return
	}
	issued := httptest.NewRecorder()
	if others := s.handler(Others); others != nil {
		others.ServeHTTP(issued, r)
	} else {
		answer(issued, c, element("Credentials", text("AccessKeyId", "ASIA"+rand.Text()[:16])+text("SecretAccessKey", SecretKey)+
			text("SessionToken", rand.Text())+text("Expiration", time.Now().Add(time.Hour).UTC().Format(time.RFC3339))), nil)
	}
	var result struct {
		Key string `xml:"AssumeRoleResult>Credentials>AccessKeyId"`
	}
	if xml.Unmarshal(issued.Body.Bytes(), &result) == nil {
		s.mu.Lock()
		s.callers[result.Key] = "arn:aws:sts::" + accountOf(role) + ":assumed-role/" + path.Base(role) + "/" + c.Form.Get("RoleSessionName")
		s.mu.Unlock()
	}
	relay(w, issued)
}

// Forbid takes a permission, such as "iam:PutUserPolicy", from every caller. IAM's
// simulator knows of it.
func (s *Server) Forbid(action string) {
	s.Fail(action, AccessDenied)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forbidden = append(s.forbidden, action)
}

func (s *Server) simulate(c Call) (string, *Error) {
	if !strings.Contains(c.Form.Get("PolicySourceArn"), ":iam::"+c.Account+":") {
		return "", invalid("InvalidInput", "Invalid Entity Arn: it must be a user, group or role of this account")
	}
	results := ""
	for i := 1; c.Form.Has("ActionNames.member." + strconv.Itoa(i)); i++ {
		action, decision := c.Form.Get("ActionNames.member."+strconv.Itoa(i)), "allowed"
		if slices.Contains(s.forbidden, action) {
			decision = "implicitDeny"
		}
		results += element("member", text("EvalActionName", action)+text("EvalDecision", decision))
	}
	return element("EvaluationResults", results), nil
}
