import type { TenantCarrier } from '../../context/carrier';
import { readToken } from '../../context/consistency-token';
import { currentContext, runInContext } from '../../context/context';
import { RequestState, type WritePosition } from '../../context/request-state';

/** One outgoing call. It saves its context, because a pooled socket calls back in another's. */
export class Exchange {
  readonly #context = currentContext();
  #sent = new Map<string, WritePosition>();

  constructor(private readonly carrier: TenantCarrier) {}

  headersFor(audience: string): Record<string, string> {
    this.#sent = new Map(this.#context?.requestState.positions);
    return runInContext(this.#context, () => this.carrier.headers({ audience }));
  }

  /** Adds the other service's writes to the request state, so that later reads see them. */
  takeToken(token: unknown): void {
    const requestState = this.#context?.requestState;
    if (!requestState) return;
    const answer = new RequestState();
    readToken(answer, token);
    for (const [server, written] of answer.positions ?? []) {
      const known = requestState.positions?.get(server);
      // A position that was sent is older than the answer's. The order against a parallel write is
      // unknown, so record an empty position, which keeps reads on the primary.
      const isNewest = known === this.#sent.get(server) || known?.position === written.position;
      requestState.wrote(server, {
        position: isNewest ? written.position : '',
        expiresAt: Math.max(written.expiresAt, known?.expiresAt ?? 0),
        claimed: known?.claimed && known.position === written.position,
      });
    }
  }
}
