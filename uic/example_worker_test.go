package uic_test

import (
	"context"
	"fmt"
	"time"

	"github.com/urgc/urgc/uic"
)

func ExampleClient_Work() {
	ctx := context.Background()
	client, closeShop := openShop(ctx)
	defer closeShop()

	worker, err := client.Work(ctx, uic.WorkOptions{Queue: "thumbnails", Pattern: "/jobs/*", RetryDelay: time.Millisecond})
	if err != nil {
		panic(err)
	}
	defer worker.Close()
	call, err := client.Publish(ctx, uic.Message{Subject: "/jobs/resize", Data: []byte("cat.png")}, uic.AcksAll)
	if err != nil {
		panic(err)
	}
	for job, err := range worker.Jobs(ctx) {
		if err != nil {
			panic(err)
		}
		if fmt.Printf("%s, try %d\n", job.Data, job.Try); job.Try == 2 {
			job.Ack()
			break
		}
		job.Fail()
	}
	confirm, err := call.Await(ctx)
	fmt.Println("acknowledged:", confirm.Order, err)
	// Output:
	// cat.png, try 1
	// cat.png, try 2
	// acknowledged: 2 <nil>
}
