package cloudtrail

import (
	"encoding/csv"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	newHeader = "User name,AWS access key,Event time,Event source,Event name,AWS region,Source IP address,User agent," +
		"Error code,Resources,Request ID,Event ID,Read-only,Event type,Recipient Account Id,Event category"
	oldHeader = "\uFEFFEvent ID,Event time,User name,Event name,Resource type,Resource name,AWS access key,AWS region,Error code,Source IP address"
	resources = `"[{""resourceName"":""` + sessionOfA + `""},{""resourceName"":""` + deployARN + `""}]"`
)

func row(user, key, event, errorCode string) string {
	return user + "," + key + ",2026-01-05T09:00:00Z," + serviceOf(event) + ".amazonaws.com," + event +
		",us-east-1,203.0.113.9,curl/8," + errorCode + "," + resources + ",r1,e1,true,AwsApiCall,111122223333,Management"
}

func parseRow(t *testing.T, header, line string) (login.Event, bool, error) {
	t.Helper()
	c, ok := NewCSV(strings.Split(header, ","))
	cells, err := csv.NewReader(strings.NewReader(line)).Read()
	if !ok || err != nil {
		t.Fatalf("header is known: %v; row: %v", ok, err)
	}
	return c.Parse(cells)
}

var rows = []struct{ header, line, want string }{
	{newHeader, row("Alice", "", consoleLogin, ""), "console unknown iamuser/alice @111122223333"},
	{newHeader, row("root", "", consoleLogin, ""), "console unknown root/111122223333 @111122223333"},
	{newHeader, row("HIDDEN_DUE_TO_SECURITY_REASONS", "", consoleLogin, ""), "console unknown  @111122223333"},
	{newHeader, row("alice", "", switchRole, ""), "role unknown iamuser/alice @111122223333"},
	{newHeader, row("bob", "", verification, ""), "identity_center unknown ssouser/bob @111122223333"},
	{newHeader, row("alice", "AKIA1", assumeRole, ""), "role success iamuser/alice @111122223333 to=" + deployARN},
	{newHeader, row("alice", "AKIA1", assumeRole, "AccessDenied"), "role denied iamuser/alice @111122223333 to=" + deployARN},
	{newHeader, row("alice", "ASIA1", assumeRole, ""), "role success role/deploy @444455556666 id=alice arn=" + deployARN + " to=" + deployARN},
	{newHeader, row("transient", "", assumeWithSAML, ""),
		"role success role/deploy/alice@example.com @444455556666 arn=" + sessionOfA + " to=" + deployARN},
	{newHeader, row("bob", "", challenge, ""), ""},
	{newHeader, row("alice", "AKIA1", "GetObject", ""), ""},
	{newHeader, strings.Replace(row("", "", assumeRole, ""), "203.0.113.9", "ec2.amazonaws.com", 1), ""},
	{oldHeader, `e1,"2026-01-05, 09:00:00 AM",alice,AssumeRole,,"` + deployARN + "," + sessionOfA + `",AKIA1,us-east-1,,203.0.113.9`,
		"role success iamuser/alice @ to=" + deployARN},
	{"event name,SOURCE IP ADDRESS,Event ID, User name ,Event time", "AssumeRole,203.0.113.9,e1,alice,2026-01-05 09:00:00", "role unknown iamuser/alice @"},
}

func TestCSV(t *testing.T) {
	for _, tt := range rows {
		e, ok, err := parseRow(t, tt.header, tt.line)
		if err != nil || ok != (tt.want != "") {
			t.Errorf("%s: %v, %v", tt.line, ok, err)
		}
		if ok && (describe(e) != tt.want+" partial" || e.ID != login.Hash("cloudtrail", "e1") ||
			e.IP.String() != "203.0.113.9" || !e.Time.Equal(time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC))) {
			t.Errorf("got  %s, id %s from %s at %s\nwant %s", describe(e), e.ID, e.IP, e.Time, tt.want)
		}
	}
	for _, header := range []string{"time,user,outcome,ip", "eventtime,eventname,useridentity", ""} {
		if _, ok := NewCSV(strings.Split(header, ",")); ok {
			t.Errorf("%q passes for Event history", header)
		}
	}
}

func TestCSVFromASpreadsheet(t *testing.T) {
	line := row("alice", "", consoleLogin, "")
	for cell, want := range map[string]string{
		"11122223333": "011122223333", "1.11122223333E+11": "111122223333", "1.1122223333E+10": "011122223333",
		"111122223333.00": "111122223333", `"111,122,223,333"`: "111122223333", "": "",
	} {
		if e, _, err := parseRow(t, newHeader, strings.Replace(line, "111122223333", cell, 1)); err != nil || e.Account != want {
			t.Errorf("account %s gave %q, %v; want %s", cell, e.Account, err, want)
		}
	}
	for old, cells := range map[string][]string{
		"111122223333":         {"5.28758E+11", `"5,28758E+11"`, "1E+11"},
		"2026-01-05T09:00:00Z": {"1/5/2026 9:00", "05.01.2026 09:00", "2026-01-05 9:00", "46027.375", "00:00.0"},
	} {
		for _, cell := range cells {
			_, ok, err := parseRow(t, newHeader, strings.Replace(line, old, cell, 1))
			if ok || err == nil || !strings.Contains(err.Error(), "spreadsheet") || !strings.Contains(err.Error(), strings.Trim(cell, `"`)) {
				t.Errorf("%s gave %v, %v", cell, ok, err)
			}
		}
	}
	if _, _, err := parseRow(t, newHeader, "alice,,2026-01-05T09:00:00Z,sts.amazonaws.com,AssumeRole"); err == nil || !strings.Contains(err.Error(), "5 cells") {
		t.Errorf("a row cut off before its error code gave %v", err)
	}
}

func FuzzCSV(f *testing.F) {
	for _, tt := range rows {
		f.Add(tt.header + "\n" + tt.line)
	}
	f.Add("Event name,Event time,User name,Recipient Account Id\nConsoleLogin,2026-01-05T09:00:00Z,bob,1.1122223333E+10")
	f.Fuzz(func(t *testing.T, text string) {
		r := csv.NewReader(strings.NewReader(text))
		r.FieldsPerRecord = -1
		header, _ := r.Read()
		cells, _ := r.Read()
		c, known := NewCSV(header)
		if !known {
			return
		}
		if e, ok, _ := c.Parse(cells); ok {
			checkClean(t, e)
			if !e.Partial || e.Outcome.Guess() {
				t.Errorf("a row gave %s", describe(e))
			}
		}
	})
}
