"""All that is known of what earlier releases stored: models, pickles, campaigns and studies."""
