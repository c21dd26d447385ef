import { type Address, Endpoint } from './endpoint';
import { waitFor } from './wait-for';

/** A client's view of a replica. */
export class ReplicaEndpoint extends Endpoint {
  readonly replaying: boolean = true;

  constructor(
    address: Address,
    private readonly primary: Endpoint,
  ) {
    super(address);
  }

  /** Resolves once everything that the primary has committed so far can be read here. */
  async waitUntilCaughtUp(): Promise<void> {
    const position = await this.dialect.writePosition(this.primary.query);
    await waitFor('the replica to catch up', () => this.dialect.hasReplayed(this.query, position));
  }
}
