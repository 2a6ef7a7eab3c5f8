package nbd_test

import (
	"context"
	"fmt"
	"log"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/nbd"
)

func Example() {
	ctx := context.Background()
	server := nbd.NewServer(nbd.ServerOptions{})
	if err := server.Add("scratch", nbd.Export{Disk: disk.NewMemory(1 << 20)}); err != nil {
		log.Fatal(err)
	}
	l, err := nbd.Listen("127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() { _ = server.Serve(l) }()
	defer func() { _ = server.Shutdown(ctx) }()

	client, err := nbd.Dial(ctx, "nbd://"+l.Addr().String()+"/scratch", nbd.ClientOptions{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(client.Size(), client.Write(ctx, []byte("hello"), 0), client.Close())
	// Output: 1048576 <nil> <nil>
}
