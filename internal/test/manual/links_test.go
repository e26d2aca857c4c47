package manual

import (
	"bytes"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/text"
)

const root = "../../.."

var (
	// namedPage is a path in a comment, a message or a script. The Debian package installs docs as doc/urgcnode.
	namedPage   = regexp.MustCompile(`(?:^|[^\w/.-])docs/([\w/.#-]*\w)|/doc/urgcnode/([\w/.#-]*\w)`)
	notInAnchor = regexp.MustCompile(`[^\pL\pN_ -]`)

	addedByPackage = []string{"README.md", "NOTICES"}

	sourceTypes = []string{"", ".go", ".md", ".sh", ".pml", ".toml", ".service", ".html", ".js"}
	notSource   = []string{".git", "bin", "dist", "internal/test/manual/links_test.go"}
)

// outline returns the targets of a page's links, and the anchors that GitHub gives its headings.
func outline(source []byte) (links, anchors []string) {
	seen := map[string]int{}
	page := goldmark.New(goldmark.WithExtensions(extension.Table)).Parser().Parse(text.NewReader(source))
	_ = ast.Walk(page, func(node ast.Node, entering bool) (ast.WalkStatus, error) {
		if !entering {
			return ast.WalkContinue, nil
		}
		switch node := node.(type) {
		case *ast.Link:
			links = append(links, string(node.Destination))
		case *ast.Image:
			links = append(links, string(node.Destination))
		case *ast.Heading:
			title := strings.ToLower(string(node.Lines().Value(source)))
			anchor := strings.ReplaceAll(notInAnchor.ReplaceAllString(title, ""), " ", "-")
			if seen[anchor]++; seen[anchor] > 1 {
				anchor = fmt.Sprintf("%s-%d", anchor, seen[anchor]-1)
			}
			anchors = append(anchors, anchor)
		}
		return ast.WalkContinue, nil
	})
	return links, anchors
}

// references returns what a file refers to, as paths from the root that may end in an anchor.
func references(name string, source []byte) (targets []string) {
	for line := range bytes.Lines(source) {
		if !bytes.Contains(line, []byte("doc")) { // the pattern is too slow to try on the whole tree
			continue
		}
		for _, m := range namedPage.FindAllSubmatch(line, -1) {
			if !slices.Contains(addedByPackage, string(m[2])) {
				targets = append(targets, "docs/"+string(m[1])+string(m[2]))
			}
		}
	}
	if path.Ext(name) != ".md" {
		return targets
	}
	links, _ := outline(source)
	for _, link := range links {
		if u, err := url.Parse(link); err == nil && u.IsAbs() {
			continue
		}
		if strings.HasPrefix(link, "#") {
			link = path.Base(name) + link
		}
		targets = append(targets, path.Join(path.Dir(name), link))
	}
	return targets
}

func resolves(tree fs.FS, target string) bool {
	name, anchor, anchored := strings.Cut(target, "#")
	if !anchored {
		_, err := fs.Stat(tree, name)
		return err == nil
	}
	source, err := fs.ReadFile(tree, name)
	_, anchors := outline(source)
	return err == nil && slices.Contains(anchors, anchor)
}

// brokenReferences also returns how many it tried.
func brokenReferences(t *testing.T, tree fs.FS) (broken []string, tried int) {
	t.Helper()
	require.NoError(t, fs.WalkDir(tree, ".", func(name string, entry fs.DirEntry, err error) error {
		skip := slices.Contains(notSource, name)
		switch {
		case err != nil:
			return err
		case skip && entry.IsDir():
			return fs.SkipDir
		case skip || !entry.Type().IsRegular() || !slices.Contains(sourceTypes, path.Ext(name)):
			return nil
		}
		source, err := fs.ReadFile(tree, name)
		for _, target := range references(name, source) {
			if tried++; !resolves(tree, target) {
				broken = append(broken, name+" -> "+target)
			}
		}
		return err
	}))
	return broken, tried
}

func TestReferencesResolve(t *testing.T) {
	broken, tried := brokenReferences(t, os.DirFS(root))
	require.NotZero(t, tried, "the tree was not found")
	assert.Empty(t, strings.Join(broken, "\n"))
}

func TestBrokenReferencesAreFound(t *testing.T) {
	broken, _ := brokenReferences(t, fstest.MapFS{
		"docs/a/one.md": {Data: []byte("# The `run` command, again\n# Twice\n# Twice\n```sh\n# comment\n[no link](x.md)\n```\n" +
			"[a](#the-run-command-again) [b](#twice-1) [c](#comment) [d](https://example.com/x.md)")},
		"docs/b/two.md": {Data: []byte("| a |\n| --- |\n| [a](../a/one.md#twice) [b](one.md) ![c](gone.png) |")},
		"x.go":          {Data: []byte("// See docs/a/one.md. Or docs/a, docs/one.md, example.com/docs/other.")},
		"x.service":     {Data: []byte("Documentation=file:/usr/share/doc/urgcnode/two.md file:/usr/share/doc/urgcnode/NOTICES")},
	})
	assert.Equal(t, []string{
		"docs/a/one.md -> docs/a/one.md#comment",
		"docs/b/two.md -> docs/b/one.md",
		"docs/b/two.md -> docs/b/gone.png",
		"x.go -> docs/one.md",
		"x.service -> docs/two.md",
	}, broken)
}
