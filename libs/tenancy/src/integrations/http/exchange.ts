import type { TenantCarrier } from '../../context/carrier';
import { readToken } from '../../context/consistency-token';
import { currentContext, runInContext } from '../../context/context';
import { RequestState, type WritePosition } from '../../context/request-state';

/** One outbound call. It keeps its route, since a pooled socket calls back in another's context. */
export class Exchange {
  readonly #context = currentContext();
  #sent = new Map<string, WritePosition>();

  constructor(private readonly carrier: TenantCarrier) {}

  headersFor(audience: string): Record<string, string> {
    this.#sent = new Map(this.#context?.requestState.positions);
    return runInContext(this.#context, () => this.carrier.headers({ audience }));
  }

  /** Makes the other service's writes this unit's own, so that later reads see them. */
  takeToken(token: unknown): void {
    const requestState = this.#context?.requestState;
    if (!requestState) return;
    const answer = new RequestState();
    readToken(answer, token);
    for (const [server, written] of answer.positions ?? []) {
      const known = requestState.positions?.get(server);
      // What was sent came before the answer. Against a parallel write the order is unknown,
      // and an empty position keeps reads on the primary.
      const isNewest = known === this.#sent.get(server) || known?.position === written.position;
      requestState.wrote(server, {
        position: isNewest ? written.position : '',
        expiresAt: Math.max(written.expiresAt, known?.expiresAt ?? 0),
      });
    }
  }
}
