/** The input side of a copy: counts blocks against the limit, and hands them to the stages. */
import { type Address, fillMemory } from "../../ffi/memory.ts";
import { isStorage } from "../endpoint/port.ts";
import type { Scratch } from "../endpoint/position.ts";
import type { Source } from "../endpoint/source.ts";
import { Interrupted } from "../failure.ts";
import type { Plan } from "../plan.ts";
import type { Stage } from "../stage/stage.ts";
import type { Watch } from "../tally.ts";
import type { Writer } from "./writer.ts";

export class Flow {
  /** Bytes of the next block that are already at the start of the buffer. */
  filled = 0;
  /** Bytes handed to the stages, padding included. */
  private fed = 0;

  constructor(
    readonly plan: Plan,
    readonly source: Source,
    readonly buffer: Scratch,
    readonly stages: Stage,
    readonly writer: Writer,
    /** Progress is measured in bytes read. */
    private readonly showsProgress: boolean,
    readonly watch: Watch,
  ) {}

  /** How many more whole blocks the limit allows. Negative once its tail has been read too. */
  blocksLeft(): number {
    const { limit } = this.plan.reading;
    const { wholeIn, partialIn } = this.watch.tally;
    return limit === undefined ? Number.POSITIVE_INFINITY : limit.blocks - wholeIn - partialIn;
  }

  /** What the next read asks for; 0 when the limit is reached. */
  nextLength(): number {
    const left = this.blocksLeft();
    return left > 0 ? this.plan.reading.block : left === 0 ? (this.plan.reading.limit?.tail ?? 0) : 0;
  }

  /** Counts whole blocks as read or, if negative, as not read after all. */
  countBlocks(blocks: number): void {
    const { tally } = this.watch;
    tally.wholeIn += blocks;
    tally.bytesIn += blocks * this.plan.reading.block;
    this.fed += blocks * this.plan.reading.block;
    this.watch.publish();
  }

  passBlocks(at: Address, blocks: number): void {
    this.countBlocks(blocks);
    try {
      this.push(at, blocks * this.plan.reading.block);
    } catch (thrown) {
      if (this.writer.broken) this.unread(blocks, thrown instanceof Interrupted);
      throw thrown;
    }
  }

  countPartial(length: number): void {
    this.watch.tally.partialIn++;
    this.watch.tally.bytesIn += length;
    this.watch.publish();
  }

  /** Passes on the start of the buffer as a partial block, which has been counted. */
  passPartial(length: number, pad: number | undefined): void {
    const size = pad === undefined ? length : this.plan.reading.block;
    if (pad !== undefined) fillMemory(this.buffer.at + length, pad, size - length);
    this.fed += size;
    this.push(this.buffer.at, size);
  }

  private push(at: Address, length: number): void {
    this.stages.push(at, length);
    if (this.showsProgress) this.watch.tally.done = this.watch.tally.bytesIn;
  }

  /** After a write has failed, takes back those of the latest blocks that the plain loop would not have reached. */
  private unread(blocks: number, interrupted: boolean): void {
    const { block } = this.plan.reading;
    // A signal has no place in the plain loop, so a stream's count stays at what was really taken from it.
    if (!this.stages.inputFor || (interrupted && !isStorage(this.source.port.kind))) return;
    const needed = this.stages.inputFor(this.writer.takenAtFailure());
    const surplus = Math.min(blocks - 1, Math.floor((this.fed - needed) / block));
    if (surplus <= 0) return;
    this.countBlocks(-surplus);
    this.source.moveTo(this.source.taken - surplus * block);
  }
}
