import { isObservable, lastValueFrom } from 'rxjs';

/** What is left to wait for once the app's code has resolved. An Observable has not even begun. */
export function finished(result: unknown): Promise<unknown> | undefined {
  return isObservable(result) ? lastValueFrom(result, { defaultValue: undefined }) : undefined;
}
