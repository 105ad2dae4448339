"""One small task in each durable queue, with every commit synced. A module each, because workers import them."""
