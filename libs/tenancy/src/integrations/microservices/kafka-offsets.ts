import type { Admin, Kafka, TopicPartition } from '@nestjs/microservices/external/kafka.interface';
import { describeError } from '../../errors';

export interface Committed {
  /** Negative if nothing was committed. */
  readonly offset: string;
  readonly metadata: string | null;
}

/** Reads the offsets that only kafkajs's admin client can. It connects anew for each request. */
export class GroupOffsets {
  readonly #byTopic = new Map<string, Promise<(Committed & { partition: number })[]>>();

  constructor(
    private readonly client: Kafka,
    private readonly groupId: string,
  ) {}

  /** The group's committed offset. It is fetched once per topic, and cached until `forget`. */
  async committed({ topic, partition }: TopicPartition): Promise<Committed | undefined> {
    const { groupId } = this;
    const fetch = async (admin: Admin) =>
      (await admin.fetchOffsets({ groupId, topics: [topic] })).flatMap((each) => each.partitions);
    const partitions = this.#byTopic.get(topic) ?? this.#ask(fetch);
    this.#byTopic.set(topic, partitions);
    try {
      return (await partitions).find((each) => each.partition === partition);
    } catch (cause) {
      this.#byTopic.delete(topic);
      // A plain error, which kafkajs retries. Some of its own would stop the consumer for good.
      throw new Error(`Could not read the group's offsets: ${describeError(cause)}`, { cause });
    }
  }

  forget(): void {
    this.#byTopic.clear();
  }

  /** The first offset that retention has not deleted, or 0 if the broker does not say. */
  async oldest({ topic, partition }: TopicPartition): Promise<bigint> {
    const all = await this.#ask((admin) => admin.fetchTopicOffsets(topic)).catch(() => []);
    return BigInt(all.find((each) => each.partition === partition)?.low ?? 0);
  }

  async #ask<T>(question: (admin: Admin) => Promise<T>): Promise<T> {
    const admin = this.client.admin();
    try {
      await admin.connect();
      return await question(admin);
    } finally {
      await admin.disconnect();
    }
  }
}
