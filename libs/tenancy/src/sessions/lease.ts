import { QueryRunnerAlreadyReleasedError } from 'typeorm';
import type { Checkout } from './acquire-lease';

/**
 * A session's connection. It goes back to its pool only once no statement is on its way to it, or
 * that statement would run under the next tenant's binding.
 */
export class Loan {
  held: Checkout | undefined;
  /** Closes the connection in the end, instead of pooling it. */
  discard = false;
  ended = false;

  readonly #users = new Map<Checkout, number>();
  #checkout: Promise<void> | undefined;

  constructor(private readonly checkOut: () => Promise<Checkout>) {}

  /** Call `leave` once for each of these. */
  enter(): Checkout | Promise<Checkout> {
    const { held } = this;
    if (!held) return this.#borrow().then(() => this.enter());
    this.#users.set(held, (this.#users.get(held) ?? 0) + 1);
    return held;
  }

  leave(held: Checkout): void {
    const users = (this.#users.get(held) ?? 1) - 1;
    if (users > 0) return void this.#users.set(held, users);
    this.#users.delete(held);
    if (held !== this.held) this.#release(held);
  }

  async use<T>(work: (held: Checkout) => Promise<T>): Promise<T> {
    const entered = this.enter();
    const held = entered instanceof Promise ? await entered : entered;
    try {
      return await work(held);
    } finally {
      this.leave(held);
    }
  }

  /** The next statement borrows another connection. */
  giveBack(): void {
    const { held } = this;
    if (!held) return;
    this.held = this.#checkout = undefined;
    if (!this.#users.has(held)) this.#release(held);
  }

  end(): void {
    this.ended = true;
    this.giveBack();
  }

  #borrow(): Promise<void> {
    if (this.ended) return Promise.reject(new QueryRunnerAlreadyReleasedError());
    return (this.#checkout ??= this.checkOut().then(
      (held) => {
        if (this.ended) this.#release(held);
        else this.held = held;
      },
      (error: unknown) => {
        this.#checkout = undefined;
        throw error;
      },
    ));
  }

  #release({ pooled }: Checkout): void {
    pooled.pool.release(pooled, { discard: this.discard });
  }
}
