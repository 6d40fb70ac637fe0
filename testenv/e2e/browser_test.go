package e2e

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/shortstop-dns/shortstop/testenv"
)

// A browser is Chromium on the client host, from where it reaches only the edge.
type browser struct {
	t   *testing.T
	ctx context.Context
}

// devTools is the pipe to a Chromium that runs already.
type devTools struct{ *chromedp.PipeConn }

func (d devTools) Allocate(ctx context.Context, opts ...chromedp.BrowserOption) (*chromedp.Browser, error) {
	return chromedp.NewBrowserTransport(ctx, d.PipeConn, opts...)
}
func (devTools) Wait()          {}
func (devTools) Attaches() bool { return true }

func (a fixture) startChromium(t *testing.T) devTools {
	commandsIn, commands, err := os.Pipe()
	testenv.Check(t, err)
	defer commandsIn.Close()
	replies, repliesOut, err := os.Pipe()
	testenv.Check(t, err)
	defer repliesOut.Close()
	home := filepath.Join(a.Network.Dir, "chromium")
	// Its sandbox does not run as root.
	cmd := testenv.Command("chromium", "--headless", "--no-sandbox", "--remote-debugging-pipe", "--user-data-dir="+home,
		"--disable-gpu", "--disable-dev-shm-usage", "--disable-background-networking", "--no-first-run", "--no-proxy-server", "--hide-scrollbars")
	cmd.Env = []string{"HOME=" + home, "PATH=" + os.Getenv("PATH"), "DBUS_SYSTEM_BUS_ADDRESS=disabled:", "DBUS_SESSION_BUS_ADDRESS=disabled:"}
	cmd.ExtraFiles = []*os.File{commandsIn, repliesOut}
	process, err := a.Client.Start(cmd)
	testenv.Check(t, err)
	pipe := chromedp.NewPipeConn(replies, commands)
	t.Cleanup(func() {
		pipe.Close()
		_ = process.Wait() // it ends with its pipe, and only then may its folder go
	})
	return devTools{pipe}
}

// openDashboard fails the test if the page throws, or breaks its own security policy.
func (a fixture) openDashboard(t *testing.T) browser {
	ctx, stopAll := chromedp.NewAllocatorContext(context.Background(), a.startChromium(t))
	ctx, stopTab := chromedp.NewContext(ctx)
	watched := make(chan struct{})
	messages := chromedp.Console(ctx)
	go func() {
		defer close(watched)
		for message, err := range messages {
			if err != nil {
				return
			} else if message.IsException() || strings.Contains(message.Text, "Content Security Policy") {
				t.Errorf("the page says: %v", message)
			}
		}
	}()
	t.Cleanup(func() {
		stopTab()
		stopAll()
		<-watched
	})
	b := browser{t, ctx}
	b.do(chromedp.EmulateViewport(1280, 900), chromedp.Navigate("http://"+httpAddr.String()+"/"))
	return b
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testenv.WaitTimeout)
	defer cancel()
	testenv.Check(b.t, chromedp.Do(ctx, steps...))
}

// eval returns the value of a JavaScript expression, as a string.
func (b browser) eval(format string, args ...any) string {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testenv.WaitTimeout)
	defer cancel()
	value, err := chromedp.Run(ctx, chromedp.Evaluate[string]("String("+fmt.Sprintf(format, args...)+")"))
	testenv.Check(b.t, err)
	return value
}

// await waits until an element is there and shows the given text.
func (b browser) await(selector, text string) {
	b.t.Helper()
	err := testenv.Await(fmt.Sprintf("%q in %s", text, selector), func() bool {
		return b.eval(`[...document.querySelectorAll(%q)].some((e) => e.textContent.includes(%q))`, selector, text) == "true"
	})
	if err != nil {
		b.t.Fatalf("%v; the page has:\n%s", err, b.eval("document.body.innerText"))
	}
}

// press works a link or a control by keyboard.
func (b browser) press(selector, key string) {
	b.t.Helper()
	b.await(selector, "")
	b.eval("document.querySelector(%q).focus()", selector)
	b.do(chromedp.KeyEvent(key))
}

func (b browser) set(selector, value string) {
	b.t.Helper()
	b.await(selector, "")
	b.eval("document.querySelector(%q).value = %q", selector, value)
}

// submit fills in the first field of a form, and presses its button.
func (b browser) submit(form, value string) {
	b.t.Helper()
	b.await(form+":not([aria-busy])", "")
	b.set(form+" :is(input, textarea)", value)
	b.press(form+" button", "\r")
}

func (b browser) goTo(view string) {
	b.t.Helper()
	link := fmt.Sprintf(`nav:not([hidden]) a[href="#%s"]`, view)
	b.press(link, "\r")
	b.await(link+"[aria-current]", "")
	b.await("h1", "")
}
