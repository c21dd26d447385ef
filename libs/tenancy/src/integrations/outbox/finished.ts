import { isObservable, lastValueFrom } from 'rxjs';

/** Waits for what the app's code has returned. An Observable does nothing until it is subscribed to. */
export async function finished(returned: unknown): Promise<void> {
  const result = await returned;
  if (isObservable(result)) await lastValueFrom(result, { defaultValue: undefined });
}
