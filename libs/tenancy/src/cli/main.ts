#!/usr/bin/env node
// The entry point of the `tenancy` command.

import { run } from './program';
import { Terminal } from './terminal';

const terminal = new Terminal();

// The app's providers may hold sockets and timers, so the process would not end by itself.
void run(process.argv, terminal)
  .then((code) => (process.exitCode = code))
  .then(() => terminal.flush())
  .then(() => process.exit());
