package subject_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/client/subject"
)

// paths returns every path of one to depth levels from these names.
func paths(depth int, names ...string) (all []string) {
	for last := []string{""}; depth > 0; depth-- {
		var next []string
		for _, path := range last {
			for _, name := range names {
				next = append(next, path+"/"+name)
			}
		}
		all, last = append(all, next...), next
	}
	return all
}

func TestMatchAgreesWithARegularExpression(t *testing.T) {
	subjects := paths(5, "a", "ab")
	for _, pattern := range paths(4, "a", "ab", "*", "**") {
		require.NoError(t, subject.CheckPattern(pattern))
		re := regexp.MustCompile("^" + strings.NewReplacer("/**", "(/[^/]+)*", "/*", "/[^/]+").Replace(pattern) + "$")
		for _, s := range subjects {
			if re.MatchString(s) != subject.Match(pattern, s) {
				t.Fatalf("%s against %s should be %v", s, pattern, re.MatchString(s))
			}
		}
	}
}

func TestManyWildcardsDoNotTakeExponentialTime(t *testing.T) {
	assert.False(t, subject.Match(strings.Repeat("/**/a", 50)+"/b", strings.Repeat("/a", 127)))
}

func TestCheck(t *testing.T) {
	assert.NoError(t, subject.Check("/börse/<b>/a.b"))
	assert.NoError(t, subject.Check("/"+strings.Repeat("a", subject.Max-1)))
	for text, cure := range map[string]string{
		"": "start it with a slash", "a/b": "start it with a slash", "/": "followed by a name", "/a/": "followed by a name",
		"/a//b": "followed by a name", "/a b": "no space", "/a\n": "printable", "/\xff": "UTF-8", "/a*": "*", "/***": "*",
		"/" + strings.Repeat("a", subject.Max): "shorten",
	} {
		for _, err := range []error{subject.Check(text), subject.CheckPattern(text)} {
			assert.ErrorIs(t, err, subject.ErrInvalid)
			assert.ErrorContains(t, err, cure)
		}
	}
	assert.ErrorContains(t, subject.Check("/*"), "only a subscription")
}
