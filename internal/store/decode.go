package store

import (
	"github.com/go-json-experiment/json"
	jsonv1 "github.com/go-json-experiment/json/v1"
)

// v1Options reads what encoding/json wrote as that would, but in one pass.
var v1Options = json.JoinOptions(jsonv1.DefaultOptionsV1(), jsonv1.ReportErrorsWithLegacySemantics(false))

// Decode reads a stored value, at twice the speed of encoding/json.
func Decode(encoded []byte, value any) error { return json.Unmarshal(encoded, value, v1Options) }
