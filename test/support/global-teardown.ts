import { describeMissing } from './requirements';

export default async function globalTeardown(): Promise<void> {
  await globalThis.stopKeeper?.();
  for (const line of describeMissing()) console.warn(line);
}
