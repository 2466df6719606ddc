package identitystore_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/identitystore"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
)

func TestEmail(t *testing.T) {
	const management, id = "444455556666", "11111111-1111-4111-8111-111111111111"
	fake := awsfake.Start(t)
	fake.AddPerson(awsfake.Person{Account: management, ID: id, Name: "alice", Email: "a@example.com"})
	fake.AddPerson(awsfake.Person{Account: management, ID: strings.ReplaceAll(id, "1", "2"), Name: "bob"})
	c := identitystore.New(fake.Config, identitystore.Config{StoreID: awsfake.StoreID, RoleARN: fake.AddRole(management, "read"), Region: "eu-west-1"})
	for who, want := range map[login.Principal]string{
		{UserID: id, User: "bob"}: "a@example.com", {User: "Alice"}: "a@example.com", {User: "a@example.com"}: "a@example.com",
		{UserID: "no id", User: "alice"}: "a@example.com", {User: "bob"}: "no mail address", {User: "carol"}: "no such user", {}: "no such user",
	} {
		got, err := c.Email(t.Context(), who)
		if skip, ok := errors.AsType[*respond.SkipError](err); ok {
			got = skip.Reason
		}
		if !strings.Contains(got, want) {
			t.Errorf("%+v: got %q, %v", who, got, err)
		}
	}
	if region := fake.Calls("identitystore:DescribeUser")[0].Region; region != "eu-west-1" {
		t.Errorf("called in %s", region)
	}
}

func TestAWrongStoreIsNotTakenForAMissingUser(t *testing.T) {
	c := identitystore.New(awsfake.Start(t).Config, identitystore.Config{StoreID: "d-0000000000"})
	_, err := c.Email(t.Context(), login.Principal{User: "alice"})
	if _, final := errors.AsType[*respond.PermanentError](err); !final || !strings.Contains(err.Error(), "identity_center.store_id") {
		t.Errorf("error = %v", err)
	}
}
