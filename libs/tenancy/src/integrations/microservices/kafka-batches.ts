// The loop over a Kafka batch: it hands Nest the messages that are due, and commits the progress.
// Invariant: no offset is committed past a message that is not done.

import { Logger } from '@nestjs/common';
import { KafkaHeaders, KafkaRetriableException, type ServerKafka } from '@nestjs/microservices';
import type {
  Consumer,
  ConsumerRunConfig,
  EachBatchPayload,
  EachMessageHandler,
  Kafka,
  KafkaMessage,
  TopicPartition,
} from '@nestjs/microservices/external/kafka.interface';
import { TENANT_HEADER } from '../../context/carrier';
import { TENANT_ID } from '../../tenants/tenant-id';
import { GroupOffsets } from './kafka-offsets';
import { PartitionProgress } from './kafka-partition';
import { type Hold, unlessClosed } from './receipt';

/** The members of Nest's server that are used, most of them protected. */
export interface KafkaServer extends Pick<ServerKafka, 'getHandlerByPattern'> {
  client: Kafka;
  groupId: string;
  bindEvents(consumer: Consumer): Promise<void>;
}

/** Thrown through Nest to the batch loop, which then does not commit the message's offset. */
export class HeldMessage extends KafkaRetriableException {
  constructor(readonly hold: Hold) {
    super(hold.reason.message);
  }
}

export function pausePartition(
  consumer: Consumer,
  { topic, partition }: TopicPartition,
  hold: Hold,
): void {
  const partitions = [{ topic, partitions: [partition] }];
  const resume = () => unlessClosed(() => consumer.resume(partitions));
  consumer.pause(partitions);
  void hold.ready().then((due) => due && resume());
}

interface Partition extends TopicPartition {
  readonly progress: PartitionProgress;
  /** Set while a batch is being read: the work to run once it ends. */
  afterBatch?: (() => void)[];
}

function keyOf({ topic, partition }: TopicPartition): string {
  return `${topic} ${partition}`;
}

export class Batches {
  /** Cleared on a rebalance, because other consumers may have moved the offsets. */
  readonly #partitions = new Map<string, Partition>();
  /** Who asked for each pending seek. kafkajs keeps a seek across a rebalance. */
  readonly #seeks = new Map<string, 'app' | 'hold'>();
  readonly #current = new Map<string, KafkaMessage>();
  readonly #seek: Consumer['seek'];
  readonly #offsets: GroupOffsets;
  /**
   * False if the app commits offsets itself. It would commit past a held message, so a hold then
   * pauses the whole partition.
   */
  readonly #commits: boolean;
  #lastCommit = Date.now();

  constructor(
    private readonly server: KafkaServer,
    private readonly consumer: Consumer,
    private readonly config: ConsumerRunConfig & { eachMessage: EachMessageHandler },
  ) {
    this.#commits = config.autoCommit !== false;
    this.#offsets = new GroupOffsets(server.client, server.groupId);
    this.#seek = consumer.seek.bind(consumer);
    consumer.seek = (to) => {
      this.#seek(to);
      this.#seeks.set(keyOf(to), 'app');
      this.#partitions.get(keyOf(to))?.progress.seek(BigInt(to.offset));
    };
    consumer.on(consumer.events.GROUP_JOIN, () => {
      this.#partitions.clear();
      this.#offsets.forget();
    });
  }

  /** The message whose handler is running, as the broker gave it. Nest's context has a decoded copy. */
  current(partition: TopicPartition): KafkaMessage | undefined {
    return this.#current.get(keyOf(partition));
  }

  async consume(payload: EachBatchPayload): Promise<void> {
    const partition = this.#partitions.get(keyOf(payload.batch)) ?? (await this.#load(payload));
    if (!partition || payload.isStale()) return;
    this.#seeks.delete(keyOf(partition));
    const afterBatch = (partition.afterBatch = []);
    try {
      await this.#read(payload, partition);
    } finally {
      partition.afterBatch = undefined;
      afterBatch.forEach((work: () => void) => work());
      await this.#commit(payload, partition);
    }
  }

  /**
   * Loads a partition's progress. Resolves to nothing if this batch must be skipped, so that the
   * partition is read again from its committed offset.
   */
  async #load(payload: EachBatchPayload): Promise<Partition | undefined> {
    const { topic, partition: number } = payload.batch;
    const committed = this.#commits ? await this.#offsets.committed(payload.batch) : undefined;
    const partition = {
      topic,
      partition: number,
      progress: new PartitionProgress(committed?.metadata),
    };
    this.#partitions.set(keyOf(partition), partition);
    const [seek, [first]] = [this.#seeks.get(keyOf(partition)), payload.batch.messages];
    if (seek === 'app' && first) partition.progress.seek(BigInt(first.offset));
    const offset = BigInt(committed?.offset ?? -1);
    if (seek !== 'hold' || offset < 0n) return partition;
    payload.resolveOffset(String(offset - 1n));
    return undefined;
  }

  async #read(payload: EachBatchPayload, partition: Partition): Promise<void> {
    const { progress } = partition;
    const { autoCommitInterval, autoCommitThreshold } = this.config;
    let uncommitted = 0;
    for (const message of payload.batch.messages) {
      if (!payload.isRunning() || payload.isStale()) return;
      const offset = BigInt(message.offset);
      const isDue = progress.isDue(offset, () => this.#tenantOf(partition, message));
      if (isDue && !(await this.#deliver(payload, partition, message))) return;
      // The handler asked for a seek, which decides where reading continues.
      if (payload.isStale()) return;
      progress.pass(offset);
      payload.resolveOffset(message.offset);
      await payload.heartbeat();
      const hasLasted = Date.now() >= this.#lastCommit + (autoCommitInterval ?? Infinity);
      if (++uncommitted >= (autoCommitThreshold ?? Infinity) || hasLasted) {
        await this.#commit(payload, partition);
        uncommitted = 0;
      }
      const { resumeAt = 0n } = progress;
      if (resumeAt > offset + 1n) return payload.resolveOffset(String(resumeAt - 1n));
      if (this.#isPaused(partition)) return;
    }
  }

  /** Runs a message's handler. Resolves to false if the partition was paused. */
  async #deliver(
    payload: EachBatchPayload,
    partition: Partition,
    message: KafkaMessage,
  ): Promise<boolean> {
    const tenant = () => this.#tenantOf(partition, message) ?? '';
    this.#current.set(keyOf(partition), message);
    try {
      await this.config.eachMessage({
        topic: partition.topic,
        partition: partition.partition,
        message,
        heartbeat: () => payload.heartbeat(),
        pause: () => payload.pause(),
      });
      return true;
    } catch (error) {
      if (!(error instanceof HeldMessage)) throw error;
      const { hold } = error;
      const goesOn = this.#commits && partition.progress.hold(tenant(), BigInt(message.offset));
      if (goesOn) void this.#releaseWhenDue(partition, tenant(), hold);
      else pausePartition(this.consumer, partition, hold);
      return goesOn;
    } finally {
      this.#current.delete(keyOf(partition));
    }
  }

  async #releaseWhenDue(partition: Partition, tenant: string, hold: Hold): Promise<void> {
    if (!(await hold.ready())) return;
    const oldest = await this.#offsets.oldest(partition);
    const release = (): void => {
      const { topic, progress } = partition;
      if (this.#partitions.get(keyOf(partition)) !== partition) return;
      if (progress.release(tenant, oldest)) {
        new Logger('Tenancy').error(
          `Kafka's retention has deleted messages of "${tenant}" that were held in ${JSON.stringify(topic)}. Keep the topic for longer than a tenant may be away.`,
        );
      }
      const { resumeAt } = progress;
      if (resumeAt === undefined) return;
      unlessClosed(() =>
        this.#seek({ topic, partition: partition.partition, offset: String(resumeAt) }),
      );
      this.#seeks.set(keyOf(partition), 'hold');
    };
    // Wait for the batch to end, or its later messages would count as read for this tenant too.
    if (partition.afterBatch) partition.afterBatch.push(release);
    else release();
  }

  async #commit(
    payload: EachBatchPayload,
    { topic, partition, progress }: Partition,
  ): Promise<void> {
    if (!this.#commits) return;
    const resolved = payload
      .uncommittedOffsets()
      .topics.find((each) => each.topic === topic)
      ?.partitions.find((each) => Number(each.partition) === partition);
    const point = progress.checkpoint ?? resolved;
    if (point)
      await payload.commitOffsetsIfNecessary({
        topics: [{ topic, partitions: [{ ...point, partition }] }],
      });
    this.#lastCommit = Date.now();
  }

  #isPaused({ topic, partition }: TopicPartition): boolean {
    const paused = this.consumer.paused();
    return paused.some((each) => each.topic === topic && each.partitions.includes(partition));
  }

  /** The key of the tenant that a message names. Nothing for a request, which is never held. */
  #tenantOf({ topic }: TopicPartition, { headers = {} }: KafkaMessage): string | undefined {
    const wantsReply = headers[KafkaHeaders.CORRELATION_ID] && headers[KafkaHeaders.REPLY_TOPIC];
    if (wantsReply && !this.server.getHandlerByPattern(topic)?.isEventHandler) return undefined;
    const named = Object.entries(headers).find(([name]) => name.toLowerCase() === TENANT_HEADER);
    const id = named?.[1]?.toString().trim() ?? '';
    return TENANT_ID.test(id) ? id.toLowerCase() : '';
  }
}
