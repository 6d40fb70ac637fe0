package script

import (
	"os"
	"regexp"
	"testing"
)

func TestExamplesOfTheManual(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/scripting.md")
	if err != nil {
		t.Fatal(err)
	}
	want := []string{
		`^\S+ 300 A 10\.0\.0\.7$`,
		`^\S+ 60 MX 10 mx1\.example\.com\.; \S+ 60 MX 20 mx2\.example\.com\.$`,
		`^\S+ 0 A 192\.0\.2\.[12]0$`,
	}
	examples := regexp.MustCompile("(?s)```lua\n(.*?)```").FindAllSubmatch(manual, -1)
	if len(examples) != len(want) {
		t.Fatalf("%d examples, want %d", len(examples), len(want))
	}
	for i, example := range examples {
		got := outcomeOf(t, string(example[1]), question("10-0-0-7.dyn.example.com.", webA.Type))
		if !regexp.MustCompile(want[i]).MatchString(got) {
			t.Errorf("%s\n got %s\nwant %s", example[1], got, want[i])
		}
	}
}
