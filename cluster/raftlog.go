package cluster

import (
	"context"
	"fmt"
	"io"
	"log/slog"

	"github.com/hashicorp/go-hclog"
)

// raftLogger passes Raft's messages to log, at debug level. It calls each
// missed heartbeat an error; the node reports what an admin needs to know.
func raftLogger(log *slog.Logger) hclog.Logger {
	l := hclog.NewInterceptLogger(&hclog.LoggerOptions{Output: io.Discard, Level: hclog.Off})
	l.RegisterSink(raftSink{log})
	return l
}

type raftSink struct{ log *slog.Logger }

// storeTrouble holds the messages that are about this node's own disk.
var storeTrouble = map[string]bool{
	"failed to commit logs": true, "failed to append to logs": true, "failed to take snapshot": true,
}

func (s raftSink) Accept(_ string, _ hclog.Level, msg string, args ...any) {
	level := slog.LevelDebug
	if storeTrouble[msg] {
		level = slog.LevelError
	}
	if !s.log.Enabled(context.Background(), level) {
		return
	}
	var attrs []slog.Attr
	for i := 0; i+1 < len(args); i += 2 {
		attrs = append(attrs, slog.String(fmt.Sprint(args[i]), fmt.Sprint(args[i+1])))
	}
	s.log.LogAttrs(context.Background(), level, "raft: "+msg, attrs...)
}
