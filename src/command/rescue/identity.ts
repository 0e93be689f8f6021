/**
 * Knows a source and its image again by a few rescued sectors. A serial number would not do: a card reader or a USB
 * bridge reports its own, whatever is plugged into it.
 */
import { type Address, addressOf, sameMemory, view } from "../../../ffi/memory.ts";
import { MiB, roundDown, roundUp } from "../../base/units.ts";
import type { Peek } from "../../endpoint/peek.ts";
import { Failure } from "../../failure.ts";
import type { RescueMap, State } from "./map.ts";
import type { Sample } from "./mapfile.ts";

const MOST_SAMPLES = 6;
/** How far `survey` looks from each of its starting points. */
const SEARCH: number = 8 * MiB;

function hashOf(bytes: Uint8Array): string {
  return Bun.CryptoHasher.hash("sha256", bytes, "hex").slice(0, 16);
}

/** Zeroed or erased: what any two disks have in common. */
function isBlank(at: Address, length: number): boolean {
  const [first] = view(at, 1);
  return (first === 0 || first === 0xff) && sameMemory(at, at + 1, length - 1);
}

/** False for a sample of a blank sector, which identifies nothing. */
export function isTelling({ length, hash }: Sample): boolean {
  return [0, 0xff].every((byte) => hashOf(Buffer.alloc(Math.min(length, MiB), byte)) !== hash);
}

/** Keeps a few sectors that are not blank, spread evenly over all that it is shown. */
export class Sampler {
  private blank: Sample | undefined;
  private seen = 0;
  private stride = 1;

  constructor(
    private readonly sector: number,
    public telling: readonly Sample[] = [],
  ) {}

  /** True if the bytes, which lie at `offset`, are not all blank. */
  see(at: Address, length: number, offset: number): boolean {
    const size = (from: number): number => Math.min(this.sector, length - from);
    const sample = (from: number): Sample => ({
      start: offset + from,
      length: size(from),
      hash: hashOf(view(at + from, size(from))),
    });
    this.blank ??= sample(0);
    if (isBlank(at, length)) return false;
    // From the end, since the start of a disk holds boot code that many share.
    let from = roundDown(length - 1, this.sector);
    while (from >= 0 && isBlank(at + from, size(from))) from -= this.sector;
    if (from < 0) return false;
    if (this.seen++ % this.stride !== 0) return true;
    this.telling = [...this.telling, sample(from)];
    if (this.telling.length > MOST_SAMPLES) {
      this.telling = this.telling.filter((_sample, index) => index % 2 === 0);
      this.stride *= 2;
    }
    return true;
  }

  /** A blank sector is better than none: it still shows up an image that is not blank there. */
  samples(): readonly Sample[] {
    return this.telling.length > 0 || !this.blank ? this.telling : [this.blank];
  }
}

/** Samples an image whose making dj has not seen, within what its map has in `state`. */
export function sampleImage(image: Peek, map: RescueMap, state: State, sector: number): Sampler {
  const sampler = new Sampler(sector);
  const zone = roundUp(Math.ceil(map.size / (MOST_SAMPLES - 1)), MiB);
  const starts = Array.from({ length: Math.ceil(map.size / zone) }, (_, index) => index * zone);
  for (const start of new Set([...starts, roundDown(map.size - 1, MiB)])) {
    let left = { start, end: Math.min(map.size, start + zone) };
    for (let searched = 0; searched < SEARCH; ) {
      const area = map.find(state, left, true);
      const bytes = area && image(area.start, Math.min(MiB, area.end - area.start));
      if (!area || !bytes?.length || sampler.see(addressOf(bytes), bytes.length, area.start)) break;
      searched += Math.max(bytes.length, sector);
      left = { start: area.start + bytes.length, end: left.end };
    }
  }
  return sampler;
}

/** Looks into a failing source. Undefined for what can no longer be read. */
export type TolerantPeek = (offset: number, length: number) => Buffer | undefined;

export function tolerant(peek: Peek): TolerantPeek {
  return (offset, length) => {
    try {
      return peek(offset, length);
    } catch (thrown) {
      if (thrown instanceof Failure) return undefined;
      throw thrown;
    }
  };
}

/** A sample that can no longer be read counts as neither. */
export function compareSamples(
  samples: readonly Sample[],
  peek: TolerantPeek,
): { same: number; different: number } {
  const counts = { same: 0, different: 0 };
  for (const { start, length, hash } of samples) {
    const bytes = peek(start, length);
    if (bytes) counts[hashOf(bytes) === hash ? "same" : "different"]++;
  }
  return counts;
}
