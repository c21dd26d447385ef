// Preloaded into a forked service, so that it does not outlive a parent that was killed.
process.once('disconnect', () => process.exit(1));
process.channel?.unref();
