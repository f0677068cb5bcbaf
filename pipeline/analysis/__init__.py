"""From stored rows to statistics and replays."""
