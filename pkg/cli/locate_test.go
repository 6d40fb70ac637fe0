package cli

import "testing"

func TestTheSocketIsFoundInAConfigThatDoesNotLoad(t *testing.T) {
	for _, text := range []string{
		`{"servers": ["tls://a"], "control_socket": "s" oops`,
		"{/*\n\"control_socket\": \"old\",\n*/ \"control_socket\": \"s\"",
		"{// \"control_socket\": \"old\"\n\"user\": \"no end,\n\"control_socket\"\n\"s\"",
		`{"state_dir": "${env:NO_SUCH}", "control_socket": "s"}`,
	} {
		if cfg, err := placesIn([]byte(text), "/etc/c.json"); err != nil || cfg.ControlSocket != "/etc/s" {
			t.Errorf("%s: got %+v, %v", text, cfg, err)
		}
	}
	if cfg, err := placesIn([]byte(`{"state_dir": "mine",,`), "/etc/c.json"); err != nil || cfg.StateDirIsDefault() {
		t.Errorf("a user's own state_dir must keep commands from the system's daemon: %+v, %v", cfg, err)
	}
	if _, err := placesIn([]byte(`{"control_socket": "${env:NO_SUCH}"}`), "/etc/c.json"); err == nil {
		t.Error("an unknown socket was taken for the default one")
	}
}
