package config

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"github.com/knockwatch/knockwatch/internal/detect"
)

// shortName is a variable that the Lambda takes for a setting. With a unit, its
// value is a bare number of those.
type shortName struct{ name, key, unit string }

// shortNames leaves out the rules, which list their own.
var shortNames = []shortName{
	{"ALLOW_CIDRS", "allow", ""},
	{"LOCK_MIN", "respond.iam.duration", "m"},
	{"POLICY_NAME", "respond.iam.policy_name", ""},
	{"LOCK_CONSOLE_BY_LOGINPROFILE", "respond.iam.delete_login_profile", ""},
	{"SCHEDULER_REGION", "aws.scheduler.region", ""},
	{"SCHEDULER_ROLE_ARN", "aws.scheduler.role_arn", ""},
	{"THIS_LAMBDA_ARN", "aws.scheduler.target_arn", ""},
	{"IDENTITY_STORE_ID", "identity_center.store_id", ""},
	{"ASSUME_ROLE_ARN", "identity_center.role_arn", ""},
	{"SMTP_HOST", "smtp.host", ""},
	{"SMTP_PORT", "smtp.port", ""},
	{"SMTP_USERNAME", "smtp.username", ""},
	{"SMTP_PASSWORD", "smtp.password", ""},
	{"SMTP_FROM", "smtp.from", ""},
	{"LOG_GROUP_NAME", "aws.alarm.log_group", ""},
	{"FILTER_PATTERN", "aws.alarm.filter_pattern", ""},
	{"IP_SET_ID", "respond.waf.ipv4_sets", ""},
	{"TIME_FROM_MIN", "aws.alarm.span", "m"},
	{"WS_ENDPOINT", "aws.websocket.endpoint", ""},
	{"CONNECTIONS_TABLE", "aws.tables.connections", ""},
	{"INCIDENT_TABLE", "aws.tables.incidents", ""},
	{"KNOWN_TABLE", "aws.tables.known", ""},
	{"COUNTER_TABLE", "aws.tables.counters", ""},
	{"DYNAMODB_TABLE", "aws.tables.identity_center", ""},
}

func allShortNames() []shortName {
	var all []shortName
	for _, rule := range detect.Builtin() {
		for _, short := range rule.ShortNames {
			all = append(all, shortName{short.Variable, "rules." + rule.ID + "." + short.Setting, short.Unit})
		}
	}
	return append(all, shortNames...)
}

// LoadShort is [Load] for the Lambda. It also takes the short variable names,
// which override the file that KNOCKWATCH_CONFIG names, and are overridden by the
// long names. Some imply other settings; those apply only where nothing else sets them.
func LoadShort(environ []string) (*Config, error) {
	env := map[string]string{}
	for _, pair := range environ {
		name, text, _ := strings.Cut(pair, "=")
		env[name] = text
	}
	var faults Faults
	var renamed []string // pairs of old and new text, so that a fault names the variable that was really set
	supply := func(key, text, origin string) {
		if long := variable(key); text != "" && env[long] == "" && env[long+"_FILE"] == "" {
			env[long] = text
			environ = append(slices.Clip(environ), long+"="+text)
			renamed = append(renamed, "("+long+")", "("+origin+")", key+": ", key+" ("+origin+"): ")
		}
	}
	if (env["IP_SET_NAME"] == "") != (env["IP_SET_ID"] == "") {
		faults = append(faults, "IP_SET_NAME and IP_SET_ID are needed together; aws wafv2 list-ip-sets shows both")
		env["IP_SET_ID"] = ""
	} else if env["IP_SET_ID"] != "" {
		env["IP_SET_ID"] = strings.TrimSpace(env["IP_SET_NAME"]) + "/" + strings.TrimSpace(env["IP_SET_ID"])
	}
	for _, short := range allShortNames() {
		text := env[short.name]
		if short.key != "smtp.password" {
			text = strings.TrimSpace(text)
		}
		if text != "" && short.unit != "" {
			if _, err := strconv.ParseFloat(text, 64); err != nil {
				faults = append(faults, fmt.Sprintf("%s (%s): %q is not a number; write it like 10", short.key, short.name, text))
				continue
			}
			text += short.unit
		}
		supply(short.key, text, short.name)
	}

	file := env[envPrefix+"CONFIG"]
	inFile := fileSettings(file)
	imply := func(when bool, key, text, origin string) {
		if when {
			supply(key, text, origin)
		}
	}
	locks := env["LOCK_MIN"] != "" || env["POLICY_NAME"] != ""
	imply(locks && inFile.Respond.IAM.Mode == "", "respond.iam.mode", "enforce", "LOCK_MIN")
	imply(locks && inFile.Respond.IAM.Profile == "", "respond.iam.profile", "deny_all", "LOCK_MIN")
	imply(env["IP_SET_ID"] != "" && inFile.Respond.WAF.Mode == "", "respond.waf.mode", "enforce", "IP_SET_ID")
	imply((env["SMTP_PORT"] == "465" || env["SMTP_PORT"] == "2465") && inFile.SMTP.TLS == "", "smtp.tls", "implicit", "SMTP_PORT")
	imply(isMailAddress(env["SMTP_USERNAME"]) && inFile.SMTP.From == "", "smtp.from", env["SMTP_USERNAME"], "SMTP_USERNAME")

	cfg, err := Load(Sources{File: file, Environ: environ})
	others, _ := errors.AsType[Faults](err)
	for _, fault := range others {
		faults = append(faults, strings.NewReplacer(renamed...).Replace(fault))
	}
	if len(faults) > 0 {
		return nil, faults
	}
	return cfg, err
}

// fileSettings returns what a file sets, without the defaults. It leaves reporting faults to [Load].
func fileSettings(file string) (cfg Config) {
	if text, err := readText(file); err == nil {
		if tree, err := parseYAML(text, file); err == nil {
			new(decoder).decode(field{value: reflect.ValueOf(&cfg).Elem()}, tree)
		}
	}
	return cfg
}
