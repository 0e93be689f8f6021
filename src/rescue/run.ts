/** A rescue under way: each attempt goes from the source to the image, the map, the tally and the screen. */
import type { Address } from "../../ffi/memory.ts";
import type { Sink } from "../endpoint/sink.ts";
import { allocateForDirectIo } from "../memory.ts";
import type { Phase, Picture, Watch } from "../tally.ts";
import { now } from "../units.ts";
import type { Sampler } from "./identity.ts";
import type { Journal } from "./journal.ts";
import type { RescueMap, Span, State } from "./map.ts";
import type { Standing } from "./mapfile.ts";
import { LARGEST_READ, type Rescue } from "./passes.ts";
import { pictureOf } from "./picture.ts";
import type { SectorReader } from "./reader.ts";

const PAINT_MS = 200;
/** Painting a huge map is slow, and may take only this share of the time. */
const WORK_PER_PAINT = 20;

export interface RescueEnds {
  readonly reader: SectorReader;
  readonly image: Sink;
  readonly journal: Journal;
  readonly sampler: Sampler;
}

export class RescueRun implements Rescue {
  standing: Standing;
  failedReads = 0;
  private readonly buffer: Address = allocateForDirectIo(LARGEST_READ);
  private paintDue = 0;

  constructor(
    readonly map: RescueMap,
    readonly domain: Span,
    readonly sector: number,
    private readonly ends: RescueEnds,
    private readonly watch: Watch & { paint(picture: Picture): void },
  ) {
    this.standing = { position: domain.start, phase: "?", pass: 1 };
  }

  begin(phase: Phase, state: State, pass: number): void {
    const { untried, pending, bad } = this.paint();
    this.standing = { ...this.standing, phase: state, pass };
    this.watch.enter(phase, state === "?" ? untried : state === "-" ? bad : pending);
  }

  attempt({ start, end }: Span, failed: State): boolean {
    const { reader, image, journal, sampler } = this.ends;
    const { tally } = this.watch;
    let position = start;
    while (position < end) {
      this.watch.checkpoint();
      const got = reader.read(this.buffer, position, end - position);
      if (got === 0) break;
      tally.bytesIn += got;
      image.moveTo(position);
      image.write(this.buffer, got);
      tally.bytesOut += got;
      sampler.see(this.buffer, got, position);
      this.map.mark({ start: position, end: position + got }, "+");
      position += got;
    }
    if (position < end) this.failedReads++;
    this.map.mark({ start: position, end }, end - position <= this.sector ? "-" : failed);
    this.standing = { ...this.standing, position: start };
    tally.done += end - start;
    this.watch.publish();
    if (now() >= this.paintDue) this.paint();
    if (journal.isDue()) journal.save(this.standing);
    return position === end;
  }

  paint(): Picture {
    const started = now();
    const picture = pictureOf(this.map, this.domain);
    this.watch.paint(picture);
    this.paintDue = now() + Math.max(PAINT_MS, WORK_PER_PAINT * (now() - started));
    return picture;
  }
}
