// Command knockwatch-lambda is Knockwatch as an AWS Lambda function. See docs/aws.md.
package main

import (
	"context"
	"fmt"
	"os"

	runtime "github.com/aws/aws-lambda-go/lambda"

	"github.com/knockwatch/knockwatch/internal/lambda"
)

func main() {
	handler, err := lambda.New(context.Background(), os.Environ(), os.Stderr)
	if err != nil {
		fmt.Fprintln(os.Stderr, "knockwatch-lambda:", err)
		os.Exit(2)
	}
	runtime.Start(handler)
}
