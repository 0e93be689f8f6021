/**
 * Knows a source and its image again by a few rescued sectors. A serial number would not do: a card reader or a USB
 * bridge reports its own, whatever is plugged into it.
 */
import type { Peek } from "../device/partitions.ts";
import { Failure } from "../failure.ts";
import { KiB, roundUp } from "../units.ts";
import type { RescueMap } from "./map.ts";
import type { Sample } from "./mapfile.ts";

/** One sample from each of so many equal parts of the source. */
const ZONES = 4;
/** How far into a zone's rescued data to look for a sector that is not blank. */
const SEARCH: number = 256 * KiB;

function hashOf(bytes: Uint8Array): string {
  return Bun.CryptoHasher.hash("sha256", bytes, "hex").slice(0, 16);
}

/** Taken from the image, so that the failing source is not read for it. */
export function takeSamples(map: RescueMap, image: Peek, sector: number): Sample[] {
  const zone = roundUp(Math.ceil(map.size / ZONES), sector);
  const samples: Sample[] = [];
  for (let from = 0; from < map.size; from += zone) {
    const rescued = map.find("+", { start: from, end: Math.min(map.size, from + zone) }, true);
    if (!rescued) continue;
    const bytes = image(rescued.start, Math.min(SEARCH, rescued.end - rescued.start));
    const telling = Math.max(
      0,
      bytes.findIndex((byte: number): boolean => byte !== bytes[0]),
    );
    const offset = telling - (telling % sector);
    const piece = bytes.subarray(offset, offset + sector);
    if (piece.length > 0)
      samples.push({ start: rescued.start + offset, length: piece.length, hash: hashOf(piece) });
  }
  return samples;
}

/** A sample that can no longer be read proves nothing either way: the disk is failing, after all. */
export function compareSamples(samples: readonly Sample[], peek: Peek): "same" | "different" | "unreadable" {
  let read = 0;
  for (const { start, length, hash } of samples) {
    try {
      if (hashOf(peek(start, length)) !== hash) return "different";
      read++;
    } catch (thrown) {
      if (!(thrown instanceof Failure)) throw thrown;
    }
  }
  return read === 0 && samples.length > 0 ? "unreadable" : "same";
}
