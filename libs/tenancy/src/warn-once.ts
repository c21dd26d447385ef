// Keeps a warning that every tenant or probe would repeat to one line in the log.

import { Logger } from '@nestjs/common';
import { LRUCache } from 'lru-cache';

const logger = new Logger('Tenancy');

/** Returns a function that logs each text once. It remembers the last 100. */
export function createWarnOnce(): (warning: string) => void {
  const warned = new LRUCache<string, true>({ max: 100 });
  return (warning) => {
    if (!warned.has(warning)) logger.warn(warning);
    warned.set(warning, true);
  };
}
