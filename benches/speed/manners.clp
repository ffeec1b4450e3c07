; The search of sql/manners.sql, for CLIPS. Its depth strategy tries the newest seating first.

(deftemplate guest (slot name) (slot sex) (slot hobby))
(deftemplate search (slot state) (slot seatings) (slot seats))
(deftemplate seating (slot id) (slot parent) (slot seat) (slot name) (slot ready))
(deftemplate place (slot seating) (slot seat) (slot name))
(deftemplate tried (slot seating) (slot name) (slot hobby))

(defrule seat-first
  ?search <- (search (state start))
  (guest (name ?name))
  =>
  (assert (seating (id 1) (parent 0) (seat 1) (name ?name) (ready 1)))
  (assert (place (seating 1) (seat 1) (name ?name)))
  (modify ?search (state choose) (seatings 1)))

(defrule seat-next
  ?search <- (search (state choose) (seatings ?count))
  (seating (id ?id) (seat ?seat) (name ?last) (ready 1))
  (guest (name ?last) (sex ?sex) (hobby ?hobby))
  (guest (name ?next) (sex ~?sex) (hobby ?hobby))
  (not (place (seating ?id) (name ?next)))
  (not (tried (seating ?id) (name ?next) (hobby ?hobby)))
  =>
  (assert (seating (id (+ ?count 1)) (parent ?id) (seat (+ ?seat 1)) (name ?next) (ready 0)))
  (assert (place (seating (+ ?count 1)) (seat (+ ?seat 1)) (name ?next)))
  (assert (tried (seating ?id) (name ?next) (hobby ?hobby)))
  (modify ?search (state copy) (seatings (+ ?count 1))))

(defrule copy-places
  (declare (salience 1))
  (search (state copy))
  (seating (id ?id) (parent ?parent) (ready 0))
  (place (seating ?parent) (seat ?seat) (name ?name))
  (not (place (seating ?id) (name ?name)))
  =>
  (assert (place (seating ?id) (seat ?seat) (name ?name))))

(defrule copied
  ?search <- (search (state copy) (seats ?seats))
  ?seating <- (seating (seat ?seat) (ready 0))
  =>
  (modify ?seating (ready 1))
  (modify ?search (state (if (= ?seat ?seats) then done else choose))))
