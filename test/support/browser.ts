import { type Browser, chromium } from 'playwright-core';
import { requireProgram } from '../../scripts/servers/find-program';

export function launchChromium(): Promise<Browser> {
  return chromium.launch({
    executablePath: requireProgram('chromium'),
    args: ['--disable-gpu', '--disable-quic', '--disable-background-networking'],
  });
}
