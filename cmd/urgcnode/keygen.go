package main

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/spf13/cobra"

	"github.com/urgc/urgc/uic"
)

func keygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen FILE",
		Short: "Write a new group key or HTTP token",
		Long: `Write a new random secret to FILE, readable by its owner only. An existing file
is never overwritten.

As --key-file it is the group key, of which every member needs a copy. A second
one can serve as --http-token-file.`,
		Example: "  urgcnode keygen group.key\n  urgcnode keygen http.token",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || args[0] == "" || args[0] == "-" {
				return errors.New("name one file to write, as in 'urgcnode keygen group.key'")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			err := uic.WriteKeyFile(args[0], uic.NewKey())
			if errors.Is(err, fs.ErrExist) {
				return fmt.Errorf("%q already exists and was left as it is; choose another name, or remove it first", args[0])
			}
			if err != nil {
				return err
			}
			cmd.PrintErrf("Wrote a new secret to %q. Give every member a copy, as one of --key-file, --tree-key-file and --http-token-file.\n", args[0])
			return nil
		},
	}
}
