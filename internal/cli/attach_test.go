package cli

import (
	"strings"
	"testing"
)

// None of these gets as far as a socket or the kernel. The guest tests of package kernel do.
func TestAttachRefusesBadCommandLines(t *testing.T) {
	const uri = "nbd+unix:///d?socket=absent"
	for line, want := range map[string]string{
		"attach":                                "URI is missing",
		"attach tank":                           "must start with nbd://",
		"attach /dev/nbd0 " + uri:               "must start with nbd://",
		"attach --connections 0 " + uri:         "between 1 and 64",
		"attach --timeout 1s " + uri:            "at least 2s",
		"attach --reconnect 0s " + uri:          "above zero",
		"attach --tls-ca ca.pem " + uri:         "need the scheme nbds",
		"attach --tls-key k nbds" + uri[3:]:     "given together",
		"attach --foreground " + uri + " /nbd0": "not an NBD device",
		"detach":                                "DEVICE is missing",
		"detach nbd0":                           "not an NBD device",
	} {
		var out strings.Builder
		if code := Run(t.Context(), strings.Fields(line), nil, &out, &out); code != 2 || !strings.Contains(out.String(), want) {
			t.Errorf("%s: exit %d: %s", line, code, &out)
		}
	}
}
