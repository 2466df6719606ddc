package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Each script asks the program itself, so none goes out of date. Where it has
// nothing to offer, the shell completes file names.
var completionScripts = map[string]string{
	"bash": `_knockwatch() { mapfile -t COMPREPLY < <("$1" complete "${COMP_WORDS[@]:1:COMP_CWORD}" 2>/dev/null); }
complete -o default -F _knockwatch knockwatch
`,
	"zsh": `#compdef knockwatch
_knockwatch() {
  local -a found=(${(f)"$($words[1] complete "${(@)words[2,CURRENT]}" 2>/dev/null)"})
  if (( $#found )); then compadd -a found; else _files; fi
}
if [[ $funcstack[1] == _knockwatch ]]; then _knockwatch; else compdef _knockwatch knockwatch; fi
`,
	"fish": `function __knockwatch
    set -l current (commandline -ct)
    knockwatch complete (commandline -opc)[2..-1] "$current" 2>/dev/null
end
complete -c knockwatch -a '(__knockwatch)'
`,
}

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"One of ${enum}."`
}

func (c *completionCmd) Run(sh *shell) error {
	_, err := fmt.Fprint(sh.stdout, completionScripts[c.Shell])
	return err
}

// completeCmd prints the completions of the last word.
type completeCmd struct {
	Words []string `arg:""`
}

func (c *completeCmd) Run(sh *shell, parsed *kong.Context) error {
	last := len(c.Words) - 1
	for _, choice := range choices(parsed.Model.Node, c.Words[:last], strings.HasPrefix(c.Words[last], "-")) {
		if strings.HasPrefix(choice, c.Words[last]) {
			sh.say("%s", choice)
		}
	}
	return nil
}

func choices(node *kong.Node, before []string, wantFlag bool) (all []string) {
	var pending *kong.Flag // the flag that the next word is the value of
	for _, word := range before {
		flags := slices.Concat(node.AllFlags(true)...)
		flag := slices.IndexFunc(flags, func(f *kong.Flag) bool { return word == "--"+f.Name && !f.IsBool() })
		child := slices.IndexFunc(node.Children, func(n *kong.Node) bool { return word == n.Name })
		switch {
		case word == "=": // bash splits --flag=value there
		case pending != nil:
			pending = nil
		case flag >= 0:
			pending = flags[flag]
		case child >= 0:
			node = node.Children[child]
		}
	}
	values := func(v *kong.Value) []string { return strings.FieldsFunc(v.Enum, func(r rune) bool { return r == ',' }) }
	switch {
	case pending != nil:
		return values(pending.Value)
	case wantFlag:
		for _, flag := range slices.Concat(node.AllFlags(true)...) {
			all = append(all, "--"+flag.Name)
		}
	case len(node.Positional) > 0:
		return values(node.Positional[0])
	default:
		for _, child := range node.Children {
			if !child.Hidden {
				all = append(all, child.Name)
			}
		}
	}
	return all
}
