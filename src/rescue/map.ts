/** The state of every byte of a source. */

/** ddrescue's characters: untried, failed and not trimmed, trimmed and not scraped, bad, rescued. */
export type State = "?" | "*" | "/" | "-" | "+";

export interface Span {
  readonly start: number;
  readonly end: number;
}

export interface Area extends Span {
  readonly state: State;
}

interface Edge {
  readonly start: number;
  readonly state: State;
}

/**
 * Neighbouring areas always differ in state. They are kept as two stacks that meet at the latest position used, so
 * an operation costs only the distance from the one before it, and a pass over the map costs its length.
 */
export class RescueMap {
  /** The areas up to and including the present one, in order; and those after it, last first. */
  private readonly before: Edge[] = [{ start: 0, state: "?" }];
  private readonly after: Edge[] = [];

  /** Whatever `areas` do not cover is untried, and whatever lies past `size` is dropped. */
  constructor(
    readonly size: number,
    areas: Iterable<Area> = [],
  ) {
    for (const { start, end, state } of areas) this.mark({ start, end: Math.min(end, size) }, state);
  }

  /** The whole area around a position. */
  at(position: number): Area {
    const { before, after } = this;
    while ((before.at(-1)?.start ?? 0) > position) after.push(before.pop() as Edge);
    while ((after.at(-1)?.start ?? Number.POSITIVE_INFINITY) <= position) before.push(after.pop() as Edge);
    const { start, state } = before.at(-1) as Edge;
    return { start, end: after.at(-1)?.start ?? this.size, state };
  }

  mark({ start, end }: Span, state: State): void {
    if (start >= end) return;
    const { before, after } = this;
    let following = this.at(start).state;
    while ((after.at(-1)?.start ?? Number.POSITIVE_INFINITY) <= end) following = (after.pop() as Edge).state;
    if (before.at(-1)?.start === start) before.pop();
    if (before.at(-1)?.state !== state) before.push({ start, state });
    if (end < this.size && following !== state) after.push({ start: end, state: following });
  }

  /** The first, or going backward the last, part of `within` that is in `state`. */
  find(state: State, within: Span, forward: boolean): Span | undefined {
    for (let { start, end } = within; start < end; ) {
      const area = this.at(forward ? start : end - 1);
      if (area.state === state) return { start: Math.max(start, area.start), end: Math.min(end, area.end) };
      if (forward) start = area.end;
      else end = area.start;
    }
    return undefined;
  }

  /** In order, cut to `within`. */
  *areas(within: Span = { start: 0, end: this.size }): Generator<Area> {
    const edges = this.before.concat(this.after.toReversed());
    for (const [index, { start: from, state }] of edges.entries()) {
      const start = Math.max(within.start, from);
      const end = Math.min(within.end, edges[index + 1]?.start ?? this.size);
      if (start < end) yield { start, end, state };
    }
  }
}
