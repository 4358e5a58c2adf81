import { startTimeout } from '../timeout.js'

export type Failure = { readonly cause: unknown } | undefined

const STALL_SECONDS = 5

const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | undefined)?.then === 'function'

/** Runs one reporter's methods so that a throw, a rejection and a hang all come back as a Failure. */
export class Guard {
  /** `stalled` from when a call times out until any call settles. */
  state: 'responsive' | 'stalled' = 'responsive'
  #giveUp: ((cause: unknown) => void) | undefined

  /** Never rejects. */
  call (method: () => unknown): Promise<Failure> {
    return new Promise((resolve) => {
      let cancelTimeout: (() => void) | undefined

      const finish = (failure: Failure): void => {
        cancelTimeout?.()
        resolve(failure)
      }
      const settle = (failure: Failure): void => {
        this.state = 'responsive'
        finish(failure)
      }

      try {
        const result = method()
        if (!isThenable(result)) return settle(undefined)
        Promise.resolve(result).then(() => settle(undefined), (cause) => settle({ cause }))
      } catch (cause) {
        return settle({ cause })
      }

      this.#giveUp = (cause) => finish({ cause })
      cancelTimeout = startTimeout(STALL_SECONDS * 1000, () => {
        this.state = 'stalled'
        finish({ cause: new Error(`no answer in ${STALL_SECONDS} s`) })
      })
    })
  }

  /** Stops waiting for the call in progress, if there is one. */
  giveUp (cause: unknown): void {
    this.#giveUp?.(cause)
  }
}
