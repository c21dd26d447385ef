import { setImmediate as nextTurn } from 'node:timers/promises';

/**
 * Runs a step whenever it is asked to, but one at a time. Requests that come during a step, or in
 * the same turn of the event loop, share the next one.
 */
export class Loop {
  #running: Promise<void> | undefined;
  #isAsked = false;

  constructor(
    private readonly step: () => Promise<void>,
    private readonly onError: (error: unknown) => void,
  ) {}

  /** Resolves when no step is running or asked for. It never rejects. */
  get idle(): Promise<void> {
    return this.#running ?? Promise.resolve();
  }

  run(): void {
    this.#isAsked = true;
    this.#running ??= this.#repeat();
  }

  async #repeat(): Promise<void> {
    while (this.#isAsked) {
      await nextTurn();
      this.#isAsked = false;
      await this.step().catch(this.onError);
    }
    this.#running = undefined;
  }
}
