; The rules of waltz.sql, for CLIPS.

(deftemplate point (slot id) (slot x) (slot y))
(deftemplate line (slot a) (slot b))
(deftemplate corner (slot junction))
(deftemplate catalog (slot kind) (slot labelling) (slot slot) (slot label) (slot opposite))
(deftemplate edge (slot a) (slot b) (slot dx) (slot dy))
(deftemplate port (slot junction) (slot kind) (slot slot) (slot neighbour))
(deftemplate choice (slot junction) (slot labelling) (slot neighbour) (slot label) (slot opposite))
(deftemplate rejected (slot junction) (slot labelling))

(defrule both-ways
  (declare (salience 4))
  (line (a ?a) (b ?b))
  (point (id ?a) (x ?ax) (y ?ay))
  (point (id ?b) (x ?bx) (y ?by))
  =>
  (assert (edge (a ?a) (b ?b) (dx (- ?bx ?ax)) (dy (- ?by ?ay))))
  (assert (edge (a ?b) (b ?a) (dx (- ?ax ?bx)) (dy (- ?ay ?by)))))

(defrule two-edges
  (declare (salience 3))
  (edge (a ?a) (b ?e) (dx ?ex) (dy ?ey))
  (edge (a ?a) (b ?f) (dx ?fx) (dy ?fy&:(> (* ?ex ?fy) (* ?ey ?fx))))
  (not (edge (a ?a) (b ~?e&~?f)))
  =>
  (assert (port (junction ?a) (kind ell) (slot 1) (neighbour ?e)))
  (assert (port (junction ?a) (kind ell) (slot 2) (neighbour ?f))))

(defrule arrow
  (declare (salience 3))
  (edge (a ?a) (b ?e) (dx ?ex) (dy ?ey))
  (edge (a ?a) (b ?f) (dx ?fx) (dy ?fy&:(> (* ?ex ?fy) (* ?ey ?fx))))
  (edge (a ?a) (b ?g) (dx ?gx) (dy ?gy&:(> (* ?fx ?gy) (* ?fy ?gx))&:(> (* ?ex ?gy) (* ?ey ?gx))))
  =>
  (assert (port (junction ?a) (kind arrow) (slot 1) (neighbour ?e)))
  (assert (port (junction ?a) (kind arrow) (slot 2) (neighbour ?f)))
  (assert (port (junction ?a) (kind arrow) (slot 3) (neighbour ?g))))

(defrule fork
  (declare (salience 3))
  (edge (a ?a) (b ?e) (dx ?ex) (dy ?ey))
  (edge (a ?a) (b ?f&:(< ?e ?f)) (dx ?fx) (dy ?fy&:(> (* ?ex ?fy) (* ?ey ?fx))))
  (edge (a ?a) (b ?g&:(< ?e ?g)) (dx ?gx) (dy ?gy&:(> (* ?fx ?gy) (* ?fy ?gx))&:(> (* ?gx ?ey) (* ?gy ?ex))))
  =>
  (assert (port (junction ?a) (kind fork) (slot 1) (neighbour ?e)))
  (assert (port (junction ?a) (kind fork) (slot 2) (neighbour ?f)))
  (assert (port (junction ?a) (kind fork) (slot 3) (neighbour ?g))))

(defrule offer
  (declare (salience 2))
  (port (junction ?junction) (kind ?kind) (slot ?slot) (neighbour ?neighbour))
  (catalog (kind ?kind) (slot ?slot) (labelling ?labelling) (label ?label) (opposite ?opposite))
  =>
  (assert (choice (junction ?junction) (labelling ?labelling) (neighbour ?neighbour) (label ?label) (opposite ?opposite))))

(defrule outline
  (declare (salience 1))
  (corner (junction ?junction))
  ?choice <- (choice (junction ?junction) (labelling ~1))
  =>
  (retract ?choice))

(defrule unsupported
  (choice (junction ?junction) (labelling ?labelling) (neighbour ?neighbour) (opposite ?opposite))
  (not (choice (junction ?neighbour) (neighbour ?junction) (label ?opposite)))
  =>
  (assert (rejected (junction ?junction) (labelling ?labelling))))

(defrule remove
  (declare (salience 1))
  (rejected (junction ?junction) (labelling ?labelling))
  ?choice <- (choice (junction ?junction) (labelling ?labelling))
  =>
  (retract ?choice))
