/** The accept queue at one moment, with the running totals of connections accepted and requests served. */
export interface Look {
  readonly at: number
  readonly length: number
  readonly accepted: number
  readonly served: number
}

/** Fewer connections than this come and go by chance. */
const CHANCE = 16
/** A queue is a surge's only if it has been longer than that for this long. */
const STANDING_MS = 1000
/** Over how long connections must have kept coming. A slow turn accepts only one, and one alone proves nothing. */
const REFILL = { ms: 500, accepted: 4, mostLooks: 100 }
/** Over how long growth is averaged. */
const GROWTH_MS = 5000

/**
 * Works out how much more arrives than is served, from how fast the accept queue grows. A queue that has stopped at
 * its limit shows nothing, so the last growth that could be seen holds for as long as the queue stays there.
 */
export class Excess {
  /** The look at which the queue began to rise, and each since that found it longer than ever. */
  #highs: Look[] = []
  /** The latest looks, enough to span REFILL. */
  readonly #recent: Look[] = []

  note (look: Look): void {
    const peak = this.#highs.at(-1)?.length ?? Infinity
    const hasFallen = look.length === 0 || look.length < peak - Math.max(CHANCE, peak / 10)
    if (hasFallen || peak === Infinity) this.#highs = [look]
    else if (look.length > peak) this.#highs.push(look)

    const recent = this.#recent
    recent.push(look)
    const isEnough = (from: Look): boolean =>
      look.at - from.at >= REFILL.ms && look.accepted - from.accepted >= REFILL.accepted
    while (recent.length > REFILL.mostLooks || (recent.length > 2 && isEnough(recent[1]!))) recent.shift()
  }

  /** The requests that find no room for each one that is served: 2 when three times too many arrive. */
  read (): number {
    return this.#isStanding() ? this.#growthPerRequest() : 0
  }

  /** A pool that a client opens at once stands in the queue too, but nothing takes the place of what is accepted. */
  #isStanding (): boolean {
    const since = this.#highs.find(({ length }) => length >= CHANCE)
    const [first, last] = [this.#recent[0]!, this.#recent.at(-1)!]
    if (!since || last.at - since.at < STANDING_MS) return false
    const accepted = last.accepted - first.accepted
    return accepted + last.length - first.length >= accepted / 2
  }

  #growthPerRequest (): number {
    // Near its peak the queue may have met its limit, and part of what came was turned away.
    const peak = this.#highs.at(-1)!.length
    const highs = this.#highs.filter(({ length }) => length < 0.95 * peak)
    // The first step is left out because the surge began somewhere within it.
    const steps = highs.slice(2).map((to, i) => ({ from: highs[i + 1]!, to }))
      .filter(({ to }, i, all) => highs.at(-1)!.at - to.at < GROWTH_MS || i >= all.length - CHANCE)
    // The largest is left out because a pause, or a burst of connections, is one step.
    const growthIn = ({ from, to }: typeof steps[number]): number => to.length - from.length
    const usual = steps.sort((a, b) => growthIn(b) - growthIn(a)).slice(1)

    const total = (key: keyof Look): number => usual.reduce((sum, { from, to }) => sum + to[key] - from[key], 0)
    if (total('length') < CHANCE) return 0
    // Where more are accepted than served, connections come with no request in them.
    return total('length') / Math.max(total('served'), total('accepted'), 1)
  }
}
