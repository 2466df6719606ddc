package awsfake

import (
	"cmp"
	"encoding/json"
	"regexp"
	"slices"
	"strings"
)

// StoreID is the id of the one Identity Store.
const StoreID = "d-1234567890"

var personID = regexp.MustCompile(`^([0-9a-f]{10}-)?[A-Fa-f0-9]{8}(-[A-Fa-f0-9]{4}){3}-[A-Fa-f0-9]{12}$`)

// Person is an Identity Center user.
type Person struct {
	ID, Name string // the ID is a UUID
	Email    string // none if empty
	// Account is the only one whose credentials find the person; [Account] if empty.
	Account string
}

// AddPerson puts a user in the Identity Store.
func (s *Server) AddPerson(p Person) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p.Account = cmp.Or(p.Account, Account)
	s.people = append(s.people, p)
}

func (s *Server) identityStore(c Call) (string, *Error) {
	var in struct {
		IdentityStoreID, UserID string
		AlternateIdentifier     struct {
			UniqueAttribute struct{ AttributePath, AttributeValue string }
		}
	}
	if err := json.Unmarshal(c.Body, &in); err != nil {
		return "", invalid("SerializationException", "%v", err)
	}
	by := in.AlternateIdentifier.UniqueAttribute
	switch {
	case c.Action != "DescribeUser" && c.Action != "GetUserId":
		return "", unknown(c)
	case c.Action == "DescribeUser" && !personID.MatchString(in.UserID):
		return "", invalid("ValidationException", "Value at 'userId' failed to satisfy constraint")
	case c.Action == "GetUserId" && by.AttributePath != "userName" && by.AttributePath != "emails.value":
		return "", invalid("ValidationException", "The attribute path is not a unique attribute")
	case in.IdentityStoreID != StoreID:
		return "", notFound("IDENTITY_STORE")
	}
	i := slices.IndexFunc(s.people, func(p Person) bool {
		value := map[string]string{"userName": p.Name, "emails.value": p.Email}[by.AttributePath]
		return p.Account == c.Account && (p.ID == in.UserID || (value != "" && strings.EqualFold(value, by.AttributeValue)))
	})
	if i < 0 {
		return "", notFound("USER")
	}
	p := s.people[i]
	out := `{"IdentityStoreId":"` + StoreID + `","UserId":` + encode(p.ID)
	if c.Action == "DescribeUser" {
		out += `,"UserName":` + encode(p.Name)
		if p.Email != "" {
			out += `,"Emails":[{"Primary":true,"Value":` + encode(p.Email) + `}]`
		}
	}
	return out + "}", nil
}

func notFound(resourceType string) *Error {
	return invalid("ResourceNotFoundException", "%s not found.", resourceType)
}
